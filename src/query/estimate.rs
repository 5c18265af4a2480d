//! How long jobs will take, judged by the parameters of those that have finished.
//!
//! Each parameter is taken to multiply the running time by a factor of its own. A value not yet seen gets its factor
//! from the neighbouring numbers.

use std::{
    borrow::Cow,
    collections::{BTreeMap, HashMap},
};

use super::{Depth, Rows, row::sample};
use crate::{
    model::{JobDef, Millis, Outcome, Ranges, Result, State},
    registry::sweep::Sweep,
};

const SAMPLE: u32 = 2048;
/// Numbers with more different values than this are pooled.
const KNOTS: usize = 24;
/// Stands for the size of a job's input file among the parameters.
const INPUT_SIZE: u32 = u32::MAX;

/// The logarithm of a parameter's factor.
enum Effect {
    /// Points in rising order, with straight lines between them.
    Curve(Vec<(f64, f64)>),
    Table(HashMap<String, f64>),
}

/// Makes power laws straight and keeps the order of all numbers.
fn axis(text: &str) -> Option<f64> {
    text.parse::<f64>().ok().filter(|number| number.is_finite()).map(|number| (number * 1e6).asinh())
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

impl Effect {
    fn fit(points: &[(&str, f64)]) -> Self {
        let Some(mut numbers) = points.iter().map(|(text, y)| Some((axis(text)?, *y))).collect::<Option<Vec<_>>>()
        else {
            let mut groups = HashMap::<String, Vec<f64>>::new();
            points.iter().for_each(|(text, y)| groups.entry((*text).into()).or_default().push(*y));
            // A value that every job has for itself, such as a file's name, says nothing about other jobs.
            groups.retain(|_, ys| ys.len() > 1 || points.len() <= KNOTS);
            return Self::Table(groups.into_iter().map(|(text, ys)| (text, mean(ys.into_iter()))).collect());
        };
        numbers.sort_by(|a, b| a.0.total_cmp(&b.0));
        let equal: Vec<_> = numbers.chunk_by(|a, b| a.0 == b.0).collect();
        let pooled = equal.chunks(equal.len().div_ceil(KNOTS).max(1)).map(|pool| pool.concat());
        Self::Curve(pooled.map(|pool| (mean(pool.iter().map(|p| p.0)), mean(pool.iter().map(|p| p.1)))).collect())
    }

    fn at(&self, text: &str) -> f64 {
        match (self, axis(text)) {
            (Self::Table(table), _) => table.get(text).copied().unwrap_or(0.0),
            (Self::Curve(knots), Some(x)) if knots.len() > 1 => {
                let right = knots.partition_point(|knot| knot.0 < x).clamp(1, knots.len() - 1);
                let (a, b) = (knots[right - 1], knots[right]);
                // Beyond the ends it goes on for at most two more such steps.
                a.1 + (b.1 - a.1) * ((x - a.0) / (b.0 - a.0).max(1e-12)).clamp(-2.0, 3.0)
            }
            _ => 0.0,
        }
    }
}

fn features(def: &JobDef) -> impl Iterator<Item = (u32, Cow<'_, str>)> {
    let params = def.params.iter().map(|(name, value)| (u32::from(*name), value.into()));
    params.chain(def.input.map(|input| (INPUT_SIZE, input.size.to_string().into())))
}

pub(crate) struct Estimator {
    base: f64,
    effects: BTreeMap<u32, Effect>,
}

impl Estimator {
    /// From jobs and the seconds that they took.
    fn fit(finished: &[(JobDef, f64)]) -> Option<Self> {
        let logs: Vec<_> = finished.iter().map(|(_, seconds)| seconds.max(1e-4).ln()).collect();
        let base = logs.first().map(|_| mean(logs.iter().copied()))?;
        let mut rest: Vec<_> = logs.iter().map(|log| log - base).collect();
        let mut columns = BTreeMap::<u32, Vec<_>>::new();
        for (at, (def, _)) in finished.iter().enumerate() {
            features(def).for_each(|(name, text)| columns.entry(name).or_default().push((at, text)));
        }
        let mut model = Self { base, effects: BTreeMap::new() };
        for (name, cells) in std::iter::repeat_n(&columns, 3).flatten() {
            let old = model.effects.remove(name);
            let freed = |(at, text): &(usize, Cow<'_, str>)| rest[*at] + old.as_ref().map_or(0.0, |old| old.at(text));
            let points: Vec<_> = cells.iter().map(|cell| (&*cell.1, freed(cell))).collect();
            let effect = Effect::fit(&points);
            cells.iter().zip(&points).for_each(|((at, _), (text, y))| rest[*at] = y - effect.at(text));
            model.effects.insert(*name, effect);
        }
        // Logarithms understate a sum, so the total is made to come out right.
        let (actual, predicted) =
            finished.iter().fold((1e-9, 1e-9), |(a, p), (def, seconds)| (a + seconds, p + model.seconds(def)));
        model.base += (actual / predicted).ln();
        Some(model)
    }

    /// `None` until one of `jobs` has finished.
    pub(crate) fn learn(rows: &mut Rows<'_>, jobs: &Ranges) -> Result<Option<Self>> {
        let tried =
            rows.view.book.standings.select(jobs, |standing| standing.attempts > 0 && !standing.state.is_broken());
        let mut finished = Vec::new();
        for job in sample(&tried, SAMPLE).iter() {
            let done =
                rows.history.all(job).unwrap_or_default().into_iter().rfind(|attempt| attempt.outcome == Outcome::Done);
            if let Some(usage) = done.and_then(|attempt| attempt.usage) {
                finished.push((rows.get(job, Depth::Definition)?.def, usage.seconds()));
            }
        }
        Ok(Self::fit(&finished))
    }

    pub(crate) fn seconds(&self, def: &JobDef) -> f64 {
        let effects = features(def).filter_map(|(name, text)| Some(self.effects.get(&name)?.at(&text)));
        (self.base + effects.sum::<f64>()).exp().min(1e8)
    }
}

/// Until the live ones among a sweep's `jobs` have ended, if as many run at once as do now.
pub(crate) fn time_left(rows: &mut Rows<'_>, sweep: &Sweep, jobs: &Ranges) -> Result<Option<Millis>> {
    let (view, standings) = (rows.view, &rows.view.book.standings);
    let running = standings.in_state(jobs, State::Running);
    let to_come = standings.select(jobs, |standing| matches!(standing.state, State::Waiting | State::Queued));
    let Some(model) = (if running.is_empty() { None } else { Estimator::learn(rows, &sweep.jobs)? }) else {
        return Ok(None);
    };
    let (mut work, mut longest) = (0.0, 0.0f64);
    for (all, depth) in [(&running, Depth::Attempt), (&to_come, Depth::Definition)] {
        let some = sample(all, SAMPLE);
        for job in some.iter() {
            let row = rows.get(job, depth)?;
            let spent =
                row.attempt.and_then(|attempt| attempt.started).map_or(0, |since| view.now.saturating_sub(since));
            let left = (model.seconds(&row.def) - spent as f64 / 1000.0).max(0.0);
            work += left * f64::from(all.len()) / f64::from(some.len());
            longest = longest.max(left);
        }
    }
    Ok(Some((longest.max(work / f64::from(running.len())) * 1000.0) as Millis))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(n: u32, method: &str) -> JobDef {
        JobDef { params: vec![(0, n.to_string()), (1, method.into())], ..JobDef::default() }
    }

    #[test]
    fn the_cost_of_combinations_not_yet_seen_is_predicted() {
        let cost = |n: u32, method| f64::from(n * n) * if method == "slow" { 0.05 } else { 0.01 };
        let seen = [(10, "fast"), (10, "slow"), (20, "fast"), (20, "slow"), (40, "fast"), (80, "fast")];
        let model = Estimator::fit(&seen.map(|(n, method)| (job(n, method), cost(n, method)))).unwrap();
        for (n, method) in [(40, "slow"), (30, "fast"), (160, "fast")] {
            let ratio = model.seconds(&job(n, method)) / cost(n, method);
            assert!((0.8..1.25).contains(&ratio), "{n} {method}: {ratio}");
        }
        assert!(Estimator::fit(&[]).is_none());
    }
}
