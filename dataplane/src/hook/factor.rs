//! Multiplication in fixed point, so that a packet needs no division and no float.

use crate::units::saturate;

/// A number from 0 to 2³², with 32 bits of fraction.
#[derive(Clone, Copy, Default)]
pub(super) struct Factor(u64);

impl Factor {
    /// The nearest to `value`; zero for NaN.
    pub(super) fn new(value: f64) -> Self {
        Self((value * (1u64 << 32) as f64 + 0.5) as u64)
    }

    /// The product, rounded to the nearest whole number.
    #[inline]
    pub(super) fn times(self, value: u64) -> u64 {
        saturate((u128::from(self.0) * u128::from(value) + (1 << 31)) >> 32)
    }
}
