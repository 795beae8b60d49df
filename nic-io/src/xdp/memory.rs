//! Whether the machine can spare a pool. Asked to pin more than there is, the kernel does not refuse:
//! it takes all memory, deaf to signals, until something is killed.

use crate::PortError;

/// Refuses a pool of `bytes` that is larger than the memory available now.
pub(super) fn check(bytes: u64) -> Result<(), PortError> {
    check_against(bytes, &std::fs::read_to_string("/proc/meminfo").unwrap_or_default())
}

fn check_against(bytes: u64, meminfo: &str) -> Result<(), PortError> {
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemAvailable:"));
    let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    match kibibytes {
        Some(available) if bytes >> 10 > available => Err(PortError::Usage(format!(
            "AF_XDP must lock the pool of {} MiB in memory, and only {} MiB are available: give a smaller \
             --pool, a lower rate or a shorter delay, or use `packet:` ports, which touch only what they use",
            bytes >> 20,
            available >> 10
        ))),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_larger_than_the_available_memory_is_refused() {
        let meminfo = "MemTotal:  8388608 kB\nMemFree:  1024 kB\nMemAvailable:  2097152 kB\n";
        assert!(check_against(2 << 30, meminfo).is_ok());
        let error = check_against(3 << 30, meminfo).unwrap_err().to_string();
        assert!(error.contains("3072 MiB in memory, and only 2048 MiB"), "{error}");
        assert!(check_against(3 << 30, "").is_ok(), "without /proc nothing is known");
        assert!(check(u64::MAX).is_err(), "this machine's figure is read");
    }
}
