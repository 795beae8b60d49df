//! How the user names a port.

use std::borrow::Cow;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::PortError;

/// Declares each kind of port: its variant, its prefix, an example of a name, and what it is.
macro_rules! kinds {
    ($(#[doc = $help:literal] $variant:ident($name:ty) = $prefix:literal $example:literal,)*) => {
        /// A port as named on the command line.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum PortSpec {
            $(#[doc = concat!("`", $prefix, $example, "`:", $help)] $variant($name),)*
        }

        impl PortSpec {
            /// The forms that a port is written in, each with what it is.
            pub const FORMS: &[(&str, &str)] = &[$((concat!($prefix, $example), $help.trim_ascii()),)*];

            fn parts(&self) -> (&'static str, &dyn Name) {
                match self {
                    $(Self::$variant(name) => ($prefix, name),)*
                }
            }

            fn from_parts(prefix: &str, name: &str) -> Result<Self, String> {
                match prefix {
                    $($prefix => Ok(Self::$variant(Name::parse(name)?)),)*
                    _ => Err(format!("there is no kind `{}`", prefix.trim_end_matches(':'))),
                }
            }
        }
    };
}

kinds! {
    /// the fastest back end that can be had
    Auto(String) = "" "eth1",
    /// AF_XDP
    Xdp(String) = "xdp:" "eth1",
    /// AF_PACKET
    Packet(String) = "packet:" "eth1",
    /// a TAP device, made if it does not exist
    Tap(String) = "tap:" "NAME",
    /// as port A a capture played in real time, as port B a recording
    Pcap(PathBuf) = "pcap:" "FILE",
}

/// What follows the prefix: an interface, or a file.
trait Name {
    fn parse(text: &str) -> Result<Self, &'static str>
    where
        Self: Sized;

    fn text(&self) -> Cow<'_, str>;

    fn interface(&self) -> Option<&str> {
        None
    }
}

impl Name for String {
    fn parse(name: &str) -> Result<Self, &'static str> {
        if name.is_empty() {
            Err("the interface is missing")
        } else if name.len() >= libc::IFNAMSIZ {
            Err("an interface's name has at most 15 bytes")
        } else if name.contains(|c: char| c.is_whitespace() || "/:%\0".contains(c)) {
            Err("an interface's name has no space, `/`, `:` or `%`")
        } else {
            Ok(name.to_owned())
        }
    }

    fn text(&self) -> Cow<'_, str> {
        self.into()
    }

    fn interface(&self) -> Option<&str> {
        Some(self)
    }
}

impl Name for PathBuf {
    fn parse(file: &str) -> Result<Self, &'static str> {
        if file.is_empty() { Err("the file is missing") } else { Ok(file.into()) }
    }

    fn text(&self) -> Cow<'_, str> {
        self.to_string_lossy()
    }
}

impl PortSpec {
    /// The network interface that it names, if any.
    pub fn interface(&self) -> Option<&str> {
        self.parts().1.interface()
    }

    /// That interface, if it must exist already. A TAP device is made when it is opened.
    pub fn needed_interface(&self) -> Option<&str> {
        self.interface().filter(|_| !matches!(self, Self::Tap(_)))
    }
}

impl FromStr for PortSpec {
    type Err = PortError;

    fn from_str(text: &str) -> Result<Self, PortError> {
        let (prefix, name) = text.split_at(text.find(':').map_or(0, |colon| colon + 1));
        Self::from_parts(prefix, name).map_err(|why| {
            let forms: Vec<_> = Self::FORMS.iter().map(|(form, _)| *form).collect();
            PortError::Usage(format!(
                "`{text}` is not a port: {why}; write one of {}",
                forms.join(", ")
            ))
        })
    }
}

impl fmt::Display for PortSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (prefix, name) = self.parts();
        write!(f, "{prefix}{}", name.text())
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
    fn the_manual_has_every_form() {
        let manual = include_str!("../../docs/ports.md");
        for (form, _) in PortSpec::FORMS {
            assert!(
                manual.contains(&format!("\n| `{form}` |")),
                "docs/ports.md lacks a row for {form}"
            );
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
