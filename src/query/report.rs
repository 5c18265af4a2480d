//! The HTML report.
//!
//! It stays under 10 MB because each part has its own bound, whatever the registry holds: 3 MB for the table, 2.5 for
//! the plots, 1.5 for the timeline and 2 for sweeps, failures and resources. Text is cut by [`clip`] and escaped by the
//! template, at worst to [`ESCAPED`] bytes a character.

mod axis;
mod plots;
mod summary;
mod table;
mod timeline;
pub(crate) mod transcript;
mod usage;

use minijinja::{Environment, value::Serde};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::{Rows, status};
use crate::{
    model::{Error, Millis, Ranges, Result, words},
    registry::View,
};

const PAGE: &str = include_str!("../../templates/report.html");
const STYLE: &str = include_str!("../../templates/report.css");
const SCRIPT: &str = include_str!("../../templates/report.js");

/// The length of `&quot;`.
const ESCAPED: usize = 6;
/// Only the newest sweeps are listed, and fewer still get plots.
const MAX_SWEEPS: usize = 100;
const MAX_DETAILED: usize = 12;
const NAME: usize = 60;

#[derive(Serialize)]
struct Page {
    title: String,
    version: &'static str,
    written: String,
    stale: Option<String>,
    total: summary::Progress,
    sweep_count: usize,
    sweeps: Vec<summary::Sweep>,
    failures: summary::Failures,
    timeline: Option<timeline::Timeline>,
    plots: Vec<plots::Gallery>,
    usage: Vec<usage::Usage>,
    table: table::Table,
    style: Asset,
    script: Asset,
}

/// The page's policy allows its own style and script by their hashes, and nothing else.
#[derive(Serialize)]
struct Asset {
    text: &'static str,
    hash: String,
}

impl Asset {
    fn new(text: &'static str) -> Self {
        const BASE64: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let mut hash = String::from("sha256-");
        for bytes in Sha256::digest(text).chunks(3) {
            let bits = bytes.iter().zip([16, 8, 0]).fold(0, |bits, (&byte, shift)| bits | usize::from(byte) << shift);
            let digit = |at: usize| if at > bytes.len() { '=' } else { BASE64[bits >> (18 - 6 * at) & 63].into() };
            hash.extend((0..4).map(digit));
        }
        Self { text, hash }
    }
}

/// Text from users and jobs, in at most `limit` characters and with none that are invisible or reorder the page.
fn clip(text: &str, limit: usize) -> String {
    words::shorten(&words::printable(&words::shorten(text, limit)), limit)
}

fn clock(at: Millis, format: &str) -> String {
    jiff::Timestamp::from_millisecond(at as i64).map(|time| time.strftime(format).to_string()).unwrap_or_default()
}

/// At most `most` of the jobs, one from each of as many equal stretches. The place within a stretch is random, since a
/// fixed stride would fall in step with a grid and always meet the same values.
fn scatter(jobs: &Ranges, most: u32) -> Ranges {
    let (total, most) = (u64::from(jobs.len()), u64::from(most));
    if total <= most {
        return jobs.clone();
    }
    let mut random = fastrand::Rng::with_seed(total);
    let mut members = jobs.iter();
    let mut passed = 0;
    let pick = |stretch: u64| {
        let rank = random.u64(stretch * total / most..(stretch + 1) * total / most);
        members.nth((rank - std::mem::replace(&mut passed, rank + 1)) as usize)
    };
    (0..most).filter_map(pick).collect()
}

fn gather(view: &View, jobs: &Ranges, stale: Option<&Error>) -> Result<Page> {
    let mut rows = Rows::new(view)?;
    let statuses = status::sweeps(view, jobs)?;
    let newest = |most: usize| statuses.iter().skip(statuses.len().saturating_sub(most));
    let mut bars = timeline::Bars::default();
    let mut usage = Vec::new();
    let detailed = statuses.len().min(MAX_DETAILED);
    for (at, status) in statuses.iter().enumerate() {
        let mut tally = usage::Tally::default();
        for job in status.sweep.jobs.intersect(jobs).iter() {
            let attempts = rows.history.all(job)?;
            attempts.iter().for_each(|attempt| bars.add(view, job, attempt));
            attempts.last().into_iter().for_each(|attempt| tally.add(attempt));
        }
        usage.extend(tally.finish(status).filter(|_| at + detailed >= statuses.len()));
    }
    let galleries = newest(MAX_DETAILED).map(|status| plots::gallery(&mut rows, status.sweep, jobs, detailed));
    Ok(Page {
        plots: galleries.filter_map(Result::transpose).collect::<Result<_>>()?,
        title: match &statuses[..] {
            [only] => clip(&only.sweep.name, NAME),
            all => words::count(all.len(), "sweep"),
        },
        version: env!("CARGO_PKG_VERSION"),
        written: clock(view.now, "%Y-%m-%d %H:%M UTC"),
        stale: stale.map(|error| clip(error.message(), 300)),
        total: summary::Progress::of(view.book.standings.counts(jobs)),
        sweep_count: statuses.len(),
        sweeps: newest(MAX_SWEEPS).map(summary::Sweep::of).collect(),
        failures: summary::failures(&mut rows, jobs)?,
        timeline: bars.finish(),
        usage,
        table: table::of(&mut rows, jobs, statuses.len() > 1)?,
        style: Asset::new(STYLE),
        script: Asset::new(SCRIPT),
    })
}

/// The page about `jobs`. `stale` is why the scheduler could not be asked.
pub(crate) fn render(view: &View, jobs: &Ranges, stale: Option<&Error>) -> Result<String> {
    let page = gather(view, jobs, stale)?;
    let mut templates = Environment::new();
    templates.add_global("max_detailed", MAX_DETAILED);
    templates.add_filter("count", |number: u64, noun: &str| words::count(number, noun));
    // The name's extension is what turns escaping on.
    templates
        .render_named_str("report.html", PAGE, minijinja::Value::from(Serde(&page)))
        .map_err(|error| Error::system(format!("cannot write the report: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_does_not_fall_in_step_with_a_grid() {
        let sample = scatter(&(1..100_001).into(), 1000);
        assert_eq!(sample.len(), 1000);
        assert!((0..10).all(|value| sample.iter().filter(|job| job % 10 == value).count() > 50));
    }

    #[test]
    fn a_hash_is_spelt_as_a_browser_expects() {
        assert_eq!(Asset::new("").hash, "sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=");
    }
}
