//! Calls a built-in hook by its own type, so that a loop over many packets has the hook's code inside it.

use std::any::Any;

use super::Hook;
use super::bmcc::Bmcc;
use super::mcp::Mcp;
use super::mlcp::Mlcp;
use super::oq::Oq;
use super::qi_rcp::QiRcp;
use super::quick_start::QuickStart;
use super::rcp::Rcp;
use super::vcp::Vcp;
use super::xcp::Xcp;

/// A loop over packets, which returns how many it took.
pub(crate) trait Pass {
    fn with(self, hook: &mut impl Hook) -> usize;
}

/// Which built-in hook a `dyn Hook` is.
#[derive(Clone, Copy)]
pub(crate) enum BuiltIn {
    Oq,
    Bmcc,
    Mcp,
    Rcp,
    QiRcp,
    Xcp,
    Vcp,
    Mlcp,
    QuickStart,
}

#[inline]
fn run<H: Hook>(hook: &mut dyn Any, pass: impl Pass) -> Option<usize> {
    hook.downcast_mut::<H>().map(|hook| pass.with(hook))
}

impl BuiltIn {
    pub(crate) fn of(hook: &dyn Hook) -> Option<Self> {
        let hook: &dyn Any = hook;
        let kinds = [
            (hook.is::<Oq>(), Self::Oq),
            (hook.is::<Bmcc>(), Self::Bmcc),
            (hook.is::<Mcp>(), Self::Mcp),
            (hook.is::<Rcp>(), Self::Rcp),
            (hook.is::<QiRcp>(), Self::QiRcp),
            (hook.is::<Xcp>(), Self::Xcp),
            (hook.is::<Vcp>(), Self::Vcp),
            (hook.is::<Mlcp>(), Self::Mlcp),
            (hook.is::<QuickStart>(), Self::QuickStart),
        ];
        kinds.into_iter().find_map(|(is, kind)| is.then_some(kind))
    }

    /// Runs `pass`, unless the hook has no use for arriving packets.
    #[inline]
    pub(crate) fn on_arrival(self, hook: &mut dyn Any, pass: impl Pass) -> Option<usize> {
        match self {
            Self::Oq => run::<Oq>(hook, pass),
            Self::Bmcc if hook.downcast_ref().is_some_and(Bmcc::is_modified) => {
                run::<Bmcc>(hook, pass)
            }
            Self::Rcp => run::<Rcp>(hook, pass),
            Self::QiRcp => run::<QiRcp>(hook, pass),
            Self::Xcp => run::<Xcp>(hook, pass),
            Self::Bmcc | Self::Mcp | Self::Vcp | Self::Mlcp | Self::QuickStart => None,
        }
    }

    /// Runs `pass`, unless the hook has no use for departing packets.
    #[inline]
    pub(crate) fn on_departure(self, hook: &mut dyn Any, pass: impl Pass) -> Option<usize> {
        match self {
            Self::Oq => None,
            Self::Bmcc => run::<Bmcc>(hook, pass),
            Self::Mcp => run::<Mcp>(hook, pass),
            Self::Rcp => run::<Rcp>(hook, pass),
            Self::QiRcp => run::<QiRcp>(hook, pass),
            Self::Xcp => run::<Xcp>(hook, pass),
            Self::Vcp => run::<Vcp>(hook, pass),
            Self::Mlcp => run::<Mlcp>(hook, pass),
            Self::QuickStart => run::<QuickStart>(hook, pass),
        }
    }
}
