//! How much memory the machine can spare.

/// The bytes that are available now, if `/proc` says. A container's own limit is not counted.
pub fn available_memory() -> Option<u64> {
    read(&std::fs::read_to_string("/proc/meminfo").ok()?)
}

fn read(meminfo: &str) -> Option<u64> {
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    line.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_available_memory_is_read_in_bytes() {
        let meminfo = "MemTotal:  8388608 kB\nMemFree:  1024 kB\nMemAvailable:  2097152 kB\n";
        assert_eq!((read(meminfo), read("MemFree:  1024 kB\n")), (Some(2 << 30), None));
    }
}
