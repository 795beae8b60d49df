//! What opening ports would give, found out without changing anything.

use std::fmt;
use std::path::Path;

use super::plan::Plan;
use crate::interface::Bypass;
use crate::xdp::modes;
use crate::{Backend, Interface, OpenOptions, PortError, PortSpec, XdpMode};

/// What [`open`](crate::open) would make of one port.
#[derive(Debug)]
#[non_exhaustive]
pub struct Forecast {
    /// Its back end, or why it would be refused.
    pub backend: Result<Backend, PortError>,
    /// Why it gets no faster one.
    pub because: Option<String>,
    /// Whether that is a fall-back worth a warning, and not just what such an interface has.
    pub is_slow: bool,
    /// What would spoil a run on it.
    pub advice: Vec<Advice>,
}

/// Something that would spoil a run. `Display` gives one line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Advice {
    /// What it is about, in a word.
    pub subject: &'static str,
    /// What is wrong.
    pub detail: String,
    /// A command that mends it.
    pub fix: String,
}

impl Advice {
    pub(super) fn on_lldp(interface: &Interface) -> Option<Self> {
        let detail = format!(
            "the firmware of {} keeps LLDP frames to itself, and they are not counted",
            interface.name
        );
        interface.lldp_fix().map(|fix| Self { subject: "LLDP", detail, fix })
    }
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; run `{}`", self.detail, self.fix)
    }
}

/// Foretells what [`open`](crate::open) would make of one port or two, with the default pool.
pub fn forecast(specs: &[PortSpec], options: &OpenOptions) -> Result<Vec<Forecast>, PortError> {
    let mut plans =
        specs.iter().map(|spec| Plan::of(spec, options)).collect::<Result<Vec<_>, _>>()?;
    let is_inline = Plan::are_inline(&plans);
    let mut forecasts: Vec<_> = plans
        .iter_mut()
        .zip(specs)
        .map(|(plan, spec)| alone(plan, spec, is_inline, options))
        .collect();
    let on_xdp = |(plan, forecast): (&'_ Plan<'_>, &Forecast)| match forecast.backend {
        Ok(Backend::Xdp { mode, .. }) => Some((plan.interface()?.clone(), mode)),
        _ => None,
    };
    let ports: Vec<_> = plans.iter().zip(&forecasts).filter_map(on_xdp).collect();
    let ports: Vec<_> = ports.iter().map(|(interface, mode)| (interface, *mode)).collect();
    let both = [0, 1].map(|side| ports.get(side).map(|(interface, _)| *interface));
    let why_copy = modes::against_zero_copy(&ports, options).or_else(|| {
        Some(modes::check_memory(both, true, [u32::MAX; 2], options).err()?.to_string())
    });
    for forecast in &mut forecasts {
        if let Ok(Backend::Xdp { mode: XdpMode::Native, zero_copy }) = &mut forecast.backend {
            (*zero_copy, forecast.because) = (why_copy.is_none(), why_copy.clone());
        }
    }
    Ok(forecasts)
}

/// All but zero-copy, which depends on the other port too.
fn alone(plan: &mut Plan, spec: &PortSpec, is_inline: bool, options: &OpenOptions) -> Forecast {
    let advice = plan.interface().and_then(Advice::on_lldp).into_iter().collect();
    let mut forecast =
        Forecast { backend: Ok(Backend::Pcap), because: None, is_slow: false, advice };
    if let Err(error) = plan.check_unclaimed(spec) {
        return Forecast { backend: Err(error), ..forecast };
    }
    forecast.backend = match &*plan {
        Plan::Xdp(interface) => match xdp_mode(interface, options) {
            Ok((mode, because)) => {
                (forecast.is_slow, forecast.because) = (because.is_some(), because);
                Ok(Backend::Xdp { mode, zero_copy: false })
            }
            Err(error) => {
                let because = Some(error.to_string());
                match plan.fall_back(spec, error) {
                    Ok(_) => {
                        return Forecast {
                            because,
                            is_slow: true,
                            ..alone(plan, spec, is_inline, options)
                        };
                    }
                    Err(error) => Err(error),
                }
            }
        },
        Plan::Packet(interface) if is_inline => packet(interface, &mut forecast.advice),
        Plan::Packet(_) => Ok(Backend::Packet),
        Plan::Tap(_) if Path::new("/dev/net/tun").exists() => Ok(Backend::Tap),
        Plan::Tap(_) => Err(crate::tap::no_device()),
        Plan::Pcap(_) => Ok(Backend::Pcap),
    };
    forecast
}

/// The mode, and why it is generic unasked.
fn xdp_mode(
    interface: &Interface,
    options: &OpenOptions,
) -> Result<(XdpMode, Option<String>), PortError> {
    let against = modes::against_native(interface).filter(|_| options.xdp_mode.is_none());
    let mode = options.xdp_mode.unwrap_or(if against.is_some() {
        XdpMode::Generic
    } else {
        XdpMode::Native
    });
    modes::check(interface, mode)?;
    modes::check_memory([Some(interface); 2], false, [u32::MAX; 2], options)?;
    Ok((mode, against))
}

fn packet(interface: &Interface, advice: &mut Vec<Advice>) -> Result<Backend, PortError> {
    if let Some(bypass) = Bypass::of(interface)?.filter(|bypass| bypass.is_open) {
        Bypass::can_close().map_err(|cause| bypass.refusal(&cause))?;
        // Membership has a check of its own, for every back end.
        if interface.master.is_none() {
            let detail = format!("{bypass}; npemu stops that while it runs");
            advice.push(Advice { subject: "forwarding", detail, fix: bypass.fix });
        }
    }
    Ok(Backend::Packet)
}
