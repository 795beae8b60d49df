//! The `npemu` binary.

fn main() -> std::process::ExitCode {
    npemu::main(npemu::dataplane::Schemes::default())
}
