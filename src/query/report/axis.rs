//! Where values lie on an axis, and its labels.

use std::collections::HashMap;

use super::clip;

/// Characters that fit side by side under a plot.
const ROOM: usize = 42;
const MAX_LABELS: usize = 7;

/// Places are from 0 to 1.
pub(super) struct Axis {
    /// For each value, if it has one.
    pub(super) places: Vec<Option<f64>>,
    pub(super) ticks: Vec<(f64, String)>,
    pub(super) is_log: bool,
    pub(super) is_ordered: bool,
}

/// In as few characters as tell it from a number `step` away.
fn spell(number: f64, step: f64) -> String {
    let digits = (number.abs().log10().floor() - step.log10().floor()).clamp(0.0, 15.0) as usize;
    let rounded: f64 = format!("{number:.digits$e}").parse().unwrap_or(number);
    let plain = (rounded + 0.0).to_string();
    let short = format!("{rounded:e}");
    if plain.len() <= short.len().max(6) { plain } else { short }
}

/// Multiples of 1, 2 or 5 times a power of ten.
fn round_numbers(low: f64, high: f64, least_step: f64) -> (Vec<f64>, f64) {
    let rough = (high / 6.5 - low / 6.5).max(least_step);
    let power = 10f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 5.0, 10.0].into_iter().map(|n| n * power).find(|step| *step >= rough).unwrap_or(rough);
    let multiples = (0..=6).map(|n| ((low / step).ceil() + f64::from(n)) * step);
    (multiples.filter(|tick| *tick <= high + step * 1e-9).collect(), step)
}

impl Axis {
    /// Logarithmic if the values span decades and most would otherwise huddle at the low end.
    pub(super) fn of_numbers(values: &[Option<f64>]) -> Self {
        let mut distinct: Vec<_> = values.iter().flatten().copied().filter(|value| value.is_finite()).collect();
        distinct.sort_by(f64::total_cmp);
        distinct.dedup();
        let at = |index: usize| distinct.get(index).copied().unwrap_or(0.0);
        let last = distinct.len().saturating_sub(1);
        let is_log = at(0) > 0.0 && at(last) >= 30.0 * at(0) && last > 1 && at(last / 2) < 0.2 * at(last);
        let warp = |value: f64| if is_log { value.log10() } else { value };
        let (low, high) = (warp(at(0)), warp(at(last)));
        // Halves, since the distance between two floats may not be one.
        let span = high / 2.0 - low / 2.0;
        let place = |value: f64| if span > 0.0 { (warp(value) / 2.0 - low / 2.0) / span } else { 0.5 };
        let own = |value: &f64| (place(*value), spell(*value, value.abs().max(f64::MIN_POSITIVE) / 1e4));
        let mut ticks: Vec<_> = distinct.iter().take(MAX_LABELS + 1).map(own).collect();
        let is_crowded = |pair: &[(f64, String)]| {
            let needed = (pair[0].1.len() + pair[1].1.len() + 2) as f64 / 2.0 / ROOM as f64;
            pair[1].0 - pair[0].0 < needed.max(0.1) || pair[0].1 == pair[1].1
        };
        if ticks.len() > MAX_LABELS || ticks.windows(2).any(is_crowded) {
            let is_whole = is_log || distinct.iter().all(|value| value.fract() == 0.0);
            let (round, step) = round_numbers(low, high, if is_whole { 1.0 } else { f64::MIN_POSITIVE });
            let tick = |at: f64| if is_log { own(&10f64.powf(at)) } else { (place(at), spell(at, step)) };
            ticks = round.into_iter().map(tick).filter(|(place, _)| (-0.01..=1.01).contains(place)).collect();
        }
        let places = values.iter().map(|value| value.filter(|value| value.is_finite()).map(place)).collect();
        Self { places, ticks, is_log, is_ordered: true }
    }

    /// In the order in which they first appear.
    pub(super) fn of_names(values: &[Option<String>]) -> Self {
        let (mut names, mut index) = (Vec::new(), HashMap::new());
        for name in values.iter().flatten() {
            index.entry(name).or_insert_with(|| {
                names.push(name);
                names.len() - 1
            });
        }
        let place = |at: usize| (at as f64 + 0.5) / names.len() as f64;
        let every = if names.len() <= MAX_LABELS { 1 } else { names.len().div_ceil(4) };
        let room = ROOM / names.len().div_ceil(every).max(1);
        // Paths differ at their ends.
        let label = |name: &str| clip(name.rsplit('/').find(|part| !part.is_empty()).unwrap_or(name), room);
        let labelled = names.iter().enumerate().skip(every / 2).step_by(every);
        Self {
            ticks: labelled.map(|(at, name)| (place(at), label(name))).collect(),
            places: values.iter().map(|value| index.get(value.as_ref()?).copied().map(place)).collect(),
            is_log: false,
            is_ordered: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(values: impl IntoIterator<Item = f64>) -> (bool, String) {
        let axis = Axis::of_numbers(&values.into_iter().map(Some).collect::<Vec<_>>());
        (axis.is_log, axis.ticks.into_iter().map(|(_, label)| label).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn labels_are_the_values_if_few_and_round_numbers_if_many() {
        assert_eq!(labels([1e-5, 0.001, 0.1]), (true, "1e-5 0.001 0.1".into()));
        assert_eq!(labels((1..=1000).map(f64::from)), (false, "200 400 600 800 1000".into()));
        assert_eq!(labels((-3..=9).map(|n| f64::from(n) / 10.0)), (false, "-0.2 0 0.2 0.4 0.6 0.8".into()));
    }

    #[test]
    fn any_numbers_stay_on_the_axis() {
        let mut random = fastrand::Rng::with_seed(3);
        let odd = [0.0, -0.0, 1.0, 1.0 + f64::EPSILON, f64::MAX, f64::MIN, 5e-324, f64::NAN, f64::INFINITY];
        for _ in 0..5000 {
            let mut draw = || random.choice(odd).filter(|_| random.bool()).or(Some(f64::from_bits(random.u64(..))));
            let values: Vec<_> = (0..12).map(|_| draw()).collect();
            let axis = Axis::of_numbers(&values[..random.usize(..12)]);
            let mut all = axis.places.iter().flatten().chain(axis.ticks.iter().map(|(place, _)| place));
            assert!(all.all(|place| (-0.01..=1.01).contains(place)), "{values:?}");
        }
    }
}
