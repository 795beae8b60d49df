//! How the user names a port.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::PortError;

/// A port as named on the command line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PortSpec {
    /// `eth1`: AF_XDP if it can be had, else AF_PACKET.
    Auto(String),
    /// `xdp:eth1`
    Xdp(String),
    /// `packet:eth1`
    Packet(String),
    /// `tap:NAME`, made if it does not exist.
    Tap(String),
    /// `pcap:FILE`: as port A a source played in real time, as port B a recording.
    Pcap(PathBuf),
}

impl PortSpec {
    /// The network interface that it names, if any.
    pub fn interface(&self) -> Option<&str> {
        match self {
            Self::Auto(name) | Self::Xdp(name) | Self::Packet(name) | Self::Tap(name) => Some(name),
            Self::Pcap(_) => None,
        }
    }
}

impl FromStr for PortSpec {
    type Err = PortError;

    fn from_str(text: &str) -> Result<Self, PortError> {
        let refuse = |why: &str| {
            let forms = "write eth1, xdp:eth1, packet:eth1, tap:NAME or pcap:FILE";
            Err(PortError::Usage(format!("`{text}` is not a port: {why}; {forms}")))
        };
        let (make, name): (fn(String) -> Self, _) = match text.split_once(':') {
            None => (Self::Auto, text),
            Some(("xdp", name)) => (Self::Xdp, name),
            Some(("packet", name)) => (Self::Packet, name),
            Some(("tap", name)) => (Self::Tap, name),
            Some(("pcap", "")) => return refuse("the file is missing"),
            Some(("pcap", file)) => return Ok(Self::Pcap(file.into())),
            Some((kind, _)) => return refuse(&format!("there is no kind `{kind}`")),
        };
        if name.is_empty() {
            refuse("the interface is missing")
        } else if name.len() >= libc::IFNAMSIZ {
            refuse("an interface's name has at most 15 bytes")
        } else if name.contains(|c: char| c.is_whitespace() || "/:%\0".contains(c)) {
            refuse("an interface's name has no space, `/`, `:` or `%`")
        } else {
            Ok(make(name.to_owned()))
        }
    }
}

impl fmt::Display for PortSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto(name) => f.write_str(name),
            Self::Xdp(name) => write!(f, "xdp:{name}"),
            Self::Packet(name) => write!(f, "packet:{name}"),
            Self::Tap(name) => write!(f, "tap:{name}"),
            Self::Pcap(file) => write!(f, "pcap:{}", file.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_reads_back_as_written() {
        for text in ["eth1", "xdp:eth1", "packet:enp3s0f1.100", "tap:vm0", "pcap:a dir/x:y.pcap"] {
            assert_eq!(text.parse::<PortSpec>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_bad_port_is_refused_with_the_right_forms() {
        for text in ["", "xdp:", "pcap:", "dpdk:eth1", "sixteen-bytes-xx", "dir/in.pcap", "tap:t%d"]
        {
            let error = text.parse::<PortSpec>().unwrap_err();
            assert!(error.is_usage() && error.to_string().contains("packet:eth1"), "{error}");
        }
    }
}
