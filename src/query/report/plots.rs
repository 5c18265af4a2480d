//! Each numeric result against each parameter.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{NAME, axis::Axis, clip, scatter};
use crate::{
    model::{Ranges, Result, State, words},
    query::{Depth, Rows},
    registry::sweep::Sweep,
};

const SAMPLE: u32 = 5000;
/// For the whole page. A dot takes ten bytes.
const MAX_PLOTS: usize = 300;
const MAX_DOTS: usize = 150_000;
/// Means are drawn for a parameter with at most this many values.
const MAX_MEANS: usize = 40;
/// The part of the template's picture that values are drawn in: its first coordinate and its length.
const ACROSS: (f64, f64) = (62.0, 236.0);
const UP: (f64, f64) = (150.0, -136.0);

type Ticks = Vec<(i32, String)>;

#[derive(Serialize)]
struct Plot {
    param: String,
    is_log: bool,
    ticks: Ticks,
    /// SVG paths.
    dots: String,
    means: String,
    trend: String,
    is_dense: bool,
}

#[derive(Serialize)]
struct Series {
    result: String,
    is_log: bool,
    ticks: Ticks,
    /// Values that are NaN or infinite.
    not_finite: usize,
    plots: Vec<Plot>,
}

#[derive(Serialize)]
pub(super) struct Gallery {
    sweep: String,
    done: u32,
    sampled: u32,
    has_more_params: bool,
    has_more_results: bool,
    series: Vec<Series>,
}

fn pixel((start, length): (f64, f64), place: f64) -> i32 {
    (start + length * place).round() as i32
}

fn ticks(axis: &Axis, along: (f64, f64)) -> Ticks {
    axis.ticks.iter().map(|(place, label)| (pixel(along, *place), label.clone())).collect()
}

fn path<'a>(points: impl IntoIterator<Item = &'a (i32, i32)>) -> String {
    points.into_iter().map(|(x, y)| format!("M{x} {y}h0")).collect()
}

/// Keeps a point in each cell of a grid, as fine a one as `most` allows, so that outliers stay.
fn thin(points: &[(i32, i32)], most: usize) -> Vec<(i32, i32)> {
    let on_grid = |cell: i32| points.iter().map(|&(x, y)| ((x / cell, y / cell), (x, y))).collect::<BTreeMap<_, _>>();
    (1..64).map(on_grid).find(|kept| kept.len() <= most).unwrap_or_default().into_values().collect()
}

fn plot(param: &str, x: &Axis, y: &Axis, most_dots: usize) -> Plot {
    let places: Vec<_> = x.places.iter().zip(&y.places).filter_map(|(x, y)| x.zip(*y)).collect();
    let points: Vec<_> = places.iter().map(|&(x, y)| (pixel(ACROSS, x), pixel(UP, y))).collect();
    let mut sums = BTreeMap::<i32, (f64, f64)>::new();
    for &(x, y) in &places {
        let (sum, count) = sums.entry(pixel(ACROSS, x)).or_default();
        (*sum, *count) = (*sum + y, *count + 1.0);
    }
    let has_means = sums.len() <= MAX_MEANS && sums.len() < points.len();
    let means = sums.into_iter().filter(|_| has_means).map(|(x, (sum, count))| (x, pixel(UP, sum / count)));
    let means: Vec<_> = means.collect();
    let dots = thin(&points, most_dots);
    Plot {
        param: clip(param, 36),
        is_log: x.is_log,
        ticks: ticks(x, ACROSS),
        is_dense: dots.len() > 400,
        dots: path(&dots),
        trend: means.iter().filter(|_| x.is_ordered).map(|(x, y)| format!("{x},{y} ")).collect(),
        means: path(&means),
    }
}

fn param_axis(values: &[Option<String>]) -> Axis {
    let number = |text: &String| text.parse().ok().filter(|number: &f64| number.is_finite());
    match values.iter().flatten().all(|text| number(text).is_some()) {
        true => Axis::of_numbers(&values.iter().map(|text| number(text.as_ref()?)).collect::<Vec<_>>()),
        false => Axis::of_names(values),
    }
}

/// The plots of one of the page's `sweeps`, or `None` if it has no numeric result or no parameter.
pub(super) fn gallery(rows: &mut Rows<'_>, sweep: &Sweep, jobs: &Ranges, sweeps: usize) -> Result<Option<Gallery>> {
    let done = rows.view.book.standings.in_state(&sweep.jobs.intersect(jobs), State::Done);
    let sample = scatter(&done, SAMPLE);
    let most_plots = MAX_PLOTS / sweeps.max(1);
    let mut params: Vec<_> = sweep.names.iter().take(most_plots).map(|name| (name.as_str(), Vec::new())).collect();
    let mut results = Vec::<(String, Vec<Option<f64>>)>::new();
    let mut has_more_results = false;
    let (mut reps, size) = (Vec::new(), sample.len() as usize);
    for (at, job) in sample.iter().enumerate() {
        let row = rows.get(job, Depth::Result)?;
        reps.push(Some(row.def.rep.to_string()));
        for (name, values) in &mut params {
            values.push(row.def.param(&sweep.names, name).map(|text| words::shorten(text, 200)));
        }
        for (name, number) in row.results().iter().filter_map(|(name, value)| Some((name, value.as_f64()?))) {
            let column = results.iter().position(|(known, _)| known == name).unwrap_or(results.len());
            if column == results.len() && column < most_plots {
                results.push((name.clone(), vec![None; size]));
            }
            match results.get_mut(column).and_then(|(_, values)| values.get_mut(at)) {
                Some(cell) => *cell = Some(number),
                None => has_more_results = true,
            }
        }
    }
    params.retain(|(_, values)| values.iter().any(Option::is_some));
    if params.is_empty() && sweep.replicated {
        params.push(("rep", reps));
    }
    if params.is_empty() || results.is_empty() {
        return Ok(None);
    }
    // If some must go, those that never vary go first.
    params.sort_by_cached_key(|(_, values)| values.iter().flatten().collect::<BTreeSet<_>>().len() < 2);
    let most_params = (most_plots / results.len()).max(most_plots.isqrt());
    let has_more_params = params.len() > most_params || sweep.names.len() > most_plots;
    params.truncate(most_params);
    has_more_results |= results.len() > most_plots / params.len();
    results.truncate(most_plots / params.len());

    let most_dots = MAX_DOTS / sweeps.max(1) / (params.len() * results.len());
    let across: Vec<_> = params.iter().map(|(name, values)| (name, param_axis(values))).collect();
    let series = |(name, values): &(String, Vec<Option<f64>>)| {
        let y = Axis::of_numbers(values);
        Series {
            result: clip(name, 36),
            is_log: y.is_log,
            ticks: ticks(&y, UP),
            not_finite: values.iter().flatten().filter(|value| !value.is_finite()).count(),
            plots: across.iter().map(|(name, x)| plot(name, x, &y, most_dots)).collect(),
        }
    };
    Ok(Some(Gallery {
        sweep: clip(&sweep.name, NAME),
        done: done.len(),
        sampled: sample.len(),
        has_more_params,
        has_more_results,
        series: results.iter().map(series).collect(),
    }))
}
