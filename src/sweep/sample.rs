//! Random search. A point depends only on the seed, its number and the parameter's name, so a larger sample keeps
//! the earlier points. The generator is part of the registry's meaning, and so is written out here and never changes.

use std::collections::HashSet;

use super::values::Values;
use crate::model::{
    Result, Value,
    error::refuse,
    expression::{Expression, all_hold},
};

/// SplitMix64's finaliser.
fn mix(state: u64) -> u64 {
    let state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let state = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let state = (state ^ (state >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    state ^ (state >> 31)
}

fn draw(name: &str, values: &Values, seed: u32, point: u64) -> String {
    let random = mix(name.bytes().fold(mix(seed.into()), |state, byte| mix(state ^ u64::from(byte))) ^ mix(point));
    let unit = (random >> 11) as f64 / (1u64 << 53) as f64;
    let below = |count: u128| (u128::from(random) * count) >> 64;
    // Eight digits hide the last-place differences between machines' `exp`.
    let rounded = |number: f64, low, high| {
        Value::float(format!("{number:.7e}").parse().unwrap_or(number).clamp(low, high)).plain().into()
    };
    match *values {
        Values::Uniform(low, high) => rounded(low + unit * (high - low), low, high),
        Values::LogUniform(low, high) => rounded((low.ln() + unit * (high.ln() - low.ln())).exp(), low, high),
        Values::Int(low, high) => (i128::from(low) + below(u128::from(high.abs_diff(low)) + 1) as i128).to_string(),
        Values::List(_) => values.get(below(values.len().unwrap_or(1).into()) as u64).into(),
    }
}

/// Different points that pass those of the filters that ask only about them. There may be fewer than `count`.
pub(super) fn points(
    params: &[(&String, &Values)],
    count: u32,
    seed: u32,
    only: &[Expression],
) -> Result<Vec<Vec<String>>> {
    if params.is_empty() {
        refuse!("--sample needs parameters to draw from, such as -p 'lr=loguniform(1e-4,1e-1)'");
    }
    let column = |name: &str| params.iter().position(|(known, _)| *known == name);
    let filters: Vec<_> = only.iter().filter(|filter| filter.names().all(|name| column(name).is_some())).collect();
    let mut points = Vec::new();
    let mut seen = HashSet::new();
    let mut misses = 0;
    for number in 0.. {
        if points.len() == count as usize || misses > 20 * points.len().max(500) {
            break;
        }
        let point: Vec<_> = params.iter().map(|(name, values)| draw(name, values, seed, number)).collect();
        let lookup = |name: &str| Some(Value::typed(&point[column(name)?]));
        let passes = all_hold(filters.iter().copied(), &lookup)?;
        if passes && seen.insert(point.join("\0")) {
            points.push(point);
            misses = 0;
        } else {
            misses += 1;
        }
    }
    if points.len() < count as usize {
        tracing::warn!("--sample {count}: only {} different points were found", points.len());
    }
    Ok(points)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(specs: &[&str], count: u32, seed: u32) -> Vec<Vec<String>> {
        let params: Vec<_> = specs.iter().map(|spec| ((*spec).to_owned(), Values::parse(spec).unwrap())).collect();
        points(&params.iter().map(|(name, values)| (name, values)).collect::<Vec<_>>(), count, seed, &[]).unwrap()
    }

    #[test]
    fn a_larger_sample_keeps_the_earlier_points_and_the_points_never_change() {
        let specs = ["loguniform(1e-4,1e-1)", "int(1,6)", "a,b"];
        assert_eq!(sample(&specs, 50, 1)[..10], sample(&specs, 10, 1));
        assert_ne!(sample(&specs, 10, 2), sample(&specs, 10, 1));
        assert_eq!(sample(&specs, 1, 1)[0], ["0.020812007", "1", "a"]);
    }

    #[test]
    fn draws_have_the_stated_distributions() {
        let points = sample(&["uniform(2,4)", "loguniform(1,100)", "int(-1,2)"], 4000, 3);
        let share = |at: usize, below: f64| {
            points.iter().filter(|point| point[at].parse::<f64>().unwrap() < below).count() as f64 / 4000.0
        };
        for (at, below, expected) in
            [(0, 2.0, 0.0), (0, 3.0, 0.5), (1, 10.0, 0.5), (1, 100.1, 1.0), (2, 0.0, 0.25), (2, 2.0, 0.75)]
        {
            assert!((share(at, below) - expected).abs() < 0.03, "{at} {below}");
        }
        assert_eq!(sample(&["int(1,3)"], 10, 1).len(), 3);
    }
}
