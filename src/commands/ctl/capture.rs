//! `npemu ctl capture`: writes the stream of pcapng to a file or a pipe.

use std::io::{ErrorKind, Write};
use std::num::{NonZeroU32, NonZeroU64};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use npemu_control::{Client, Progress};
use npemu_dataplane::units::Nanos;
use npemu_nic_io::OutputFile;
use npemu_nic_io::capture::Format;

use crate::error::{Failure, Result};
use crate::output::note;
use crate::signals::Signals;

const TICK: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
#[command(after_help = "To watch it live:\n  npemu ctl capture | wireshark -k -i -")]
pub(super) struct Args {
    /// Write to this file [default: standard output]
    #[arg(short, long, short_alias = 'w', value_name = "FILE")]
    output: Option<PathBuf>,

    /// Stop after this long [default: at Ctrl-C or the end of the run]
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,

    /// Stop after this many records; a packet makes one as it enters and one as it leaves
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,

    /// Keep only this many bytes of each packet
    #[arg(long, value_name = "BYTES")]
    snap_len: Option<NonZeroU32>,
}

pub(super) fn run(args: &Args, client: Client) -> Result<()> {
    let path = args.output.clone().unwrap_or_else(|| "-".into());
    if Format::named_by(&path) == Some(Format::Pcap) {
        return Err(Failure::usage(
            "only pcapng can hold directions and drop reasons; end the name in .pcapng",
        ));
    }
    let mut out = OutputFile::create(&path, &[])?;
    if out.is_terminal() {
        return Err(Failure::usage(
            "a capture is not for a terminal; give -o FILE.pcapng, or pipe it to a program",
        ));
    }
    let mut signals = Signals::catch()?;
    let mut capture = client.capture(args.snap_len, args.count)?;
    note("capturing; Ctrl-C ends it");
    let (began, mut progress) = (Instant::now(), Progress::default());
    let (mut interrupts, mut broken) = (0, None);
    while !progress.end && broken.is_none() {
        let is_due = args.duration.is_some_and(|time| began.elapsed() >= time.into());
        interrupts += u32::from(signals.take_end() || signals.take_hang_up());
        match interrupts {
            0 if !is_due => {}
            0 | 1 => capture.stop(),
            // The emulator may be suspended, and never send the rest.
            _ => break,
        }
        match capture.read(TICK) {
            Ok(Some((now, bytes))) => match out.write_all(bytes).and_then(|()| out.flush()) {
                Ok(()) => progress = now,
                // Closing Wireshark is a normal way to end.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                Err(error) => return Err(Failure::running(error)),
            },
            Ok(None) => {}
            Err(error) => broken = Some(error),
        }
    }
    // Pieces are whole blocks, so what came before a broken connection is a valid file.
    out.commit()?;
    note(format_args!("{} records captured, {} missed", progress.packets, progress.missed));
    broken.map_or(Ok(()), |error| Err(error.into()))
}
