//! Sorts ready jobs by their resources, and puts some of them in a new submission.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
};

use super::links;
use crate::{
    config::{Config, Fitting, Kind},
    model::{
        Attempt, Error, JobDef, JobId, Outcome, Ranges, Reason, Resources, Result, Standing, State, Token, Value,
        attempt::Asked, command::Scope, job::is_instance,
    },
    query::{Depth, Rows, chain, estimate::Estimator},
    registry::{
        View,
        plan::{Draft, Plan, Task},
        sweep::{Feed, Sweep},
    },
    scheduler::{fitting, traits},
};

/// A lane for about this many workers keeps the races for a claim few.
const WORKERS_PER_LANE: u32 = 4;
const MAX_LANES: u32 = 64;

/// Jobs that can share a submission.
pub(super) struct Group {
    pub(super) resources: Result<Resources>,
    /// The resources use a parameter that these jobs do not have, or not yet.
    pub(super) lacks_a_value: bool,
    pub(super) jobs: Ranges,
}

/// A job's definition, with its upstream job's results as they are now.
fn up_to_date(rows: &mut Rows<'_>, sweep: &mut Sweep, job: JobId) -> Result<JobDef> {
    let mut def = rows.get(job, Depth::Definition)?.def;
    if sweep.inherits() {
        chain::inherit(rows, sweep, &mut def)?;
    }
    Ok(def)
}

/// `jobs` are of one sweep. Resources that use no parameter cost nothing for each job.
pub(super) fn groups(view: &View, sweep: &Sweep, config: &Config, kind: Kind, jobs: &Ranges) -> Result<Vec<Group>> {
    let parameters = config.request.parameters();
    let mut sweep = sweep.clone();
    let mut groups = Vec::<Group>::new();
    let mut by_values = HashMap::new();
    let mut by_resources = HashMap::new();
    let mut place = |boost: Asked, makes_instance: bool, values: Vec<Option<String>>| {
        *by_values.entry((boost, makes_instance, values)).or_insert_with_key(|(_, _, values)| {
            let lookup =
                |name: &str| Some(Value::typed(values[parameters.iter().position(|known| known == name)?].as_ref()?));
            let fitting = Fitting { boost, ..fitting(kind, &config.settings) };
            // An instance has no algorithm's parameters, so it does without the resources that use those.
            let lacks_a_value = values.contains(&None);
            let resources = match makes_instance && lacks_a_value {
                true => config.request.without_parameters().resolve(&lookup, fitting),
                false => config.request.resolve(&lookup, fitting),
            };
            *by_resources.entry((format!("{resources:?}"), makes_instance)).or_insert_with(|| {
                groups.push(Group { resources, lacks_a_value, jobs: Ranges::default() });
                groups.len() - 1
            })
        })
    };
    let mut members = Vec::new();
    let mut rows = if parameters.is_empty() { None } else { Some(Rows::new(view)?) };
    for (standing, jobs) in view.book.standings.groups(jobs) {
        for run in jobs.runs() {
            let Some(rows) = &mut rows else {
                members.push((run.clone(), place(standing.boost, is_instance(run.start), Vec::new())));
                continue;
            };
            for job in run {
                let def = up_to_date(rows, &mut sweep, job)?;
                let scope = Scope::at_rest(job, &def, &sweep.names);
                let values = parameters.iter().map(|name| Some(scope.get(name)?.plain().into())).collect();
                members.push((job..job + 1, place(standing.boost, is_instance(job), values)));
            }
        }
    }
    members.sort_by_key(|(run, _)| run.start);
    members.into_iter().for_each(|(run, at)| groups[at].jobs.add(run));
    Ok(groups)
}

/// Fails jobs that cannot be sent at all. No retry would help them.
pub(super) fn fail(view: &mut View, jobs: &Ranges, error: &Error) {
    for (standing, jobs) in view.book.standings.groups(jobs) {
        let submission = standing.submission;
        let number = standing.attempts + 1;
        let message = error.message().into();
        let attempt = Attempt {
            submission,
            number,
            outcome: Outcome::Failed(Reason::Setup),
            message,
            finished: Some(view.now),
            ..Attempt::default()
        };
        jobs.iter().for_each(|job| view.record(job, &attempt));
        view.book.standings.assign(&jobs, Some(Standing { attempts: number, ..standing.failed(Reason::Setup) }));
    }
}

/// The order in which workers are to take the jobs, as indices: the longest first, and neighbours far apart, since
/// cost tends to follow the order of the grid.
fn running_order(estimates: &[f32], spread: bool) -> Vec<u32> {
    let count = estimates.len() as u64;
    let is_coprime = |stride: &u64| {
        std::iter::successors(Some((count, *stride)), |&(a, b)| (b > 0).then(|| (b, a % b)))
            .last()
            .is_some_and(|(a, _)| a == 1)
    };
    let stride = (((count as f64 * 0.618) as u64).max(1)..count).find(is_coprime).filter(|_| spread).unwrap_or(1);
    let mut order: Vec<u32> = (0..count).map(|rank| (rank * stride % count) as u32).collect();
    // Estimates within a quarter of each other, or of a few milliseconds, are noise.
    order.sort_by_cached_key(|&at| -((estimates[at as usize].max(0.05).ln() * 4.0).round() as i32));
    order
}

/// Deals the jobs out to the lanes in turn, so that each lane starts with the longest. Returns each job's position.
fn deal(order: &[u32], lanes: u32) -> (Vec<u32>, Vec<Range<u32>>) {
    let count = order.len() as u32;
    let start = |lane: u32| lane * (count / lanes) + lane.min(count % lanes);
    let mut positions = vec![0; order.len()];
    (0..).zip(order).for_each(|(rank, &at)| positions[at as usize] = start(rank % lanes) + rank / lanes);
    (positions, (0..lanes).map(|lane| start(lane)..start(lane + 1)).collect())
}

/// `allocations` is how many are expected to pull from it.
pub(super) fn issue(
    view: &mut View,
    order_id: u32,
    config: &Config,
    mut resources: Resources,
    jobs: &Ranges,
    allocations: u32,
) -> Result<u32> {
    let order = links::order(&view.book, order_id)?.clone();
    let mut sweep = links::sweep(&view.book, &order)?.clone();
    let settings = &config.settings;
    let chunk = config.settings.chunk.map(|chunk| chunk.get());
    let mut rows = Rows::new(view)?;
    let mut draft = Draft::default();
    let mut renewed = Vec::new();
    let mut batches = BTreeSet::new();
    let has_a_choice = jobs.len() > 1 && !jobs.first().is_some_and(is_instance);
    let estimator = if has_a_choice { Estimator::learn(&mut rows, &sweep.jobs)? } else { None };
    let mut estimate = |job| {
        estimator
            .as_ref()
            .map_or(Ok(0.0), |model| Ok::<_, Error>(model.seconds(&rows.get(job, Depth::Definition)?.def) as f32))
    };
    let estimates = jobs.iter().map(&mut estimate).collect::<Result<Vec<_>>>()?;
    let lanes = (allocations / WORKERS_PER_LANE).clamp(1, MAX_LANES).min(jobs.len());
    let (mut positions, lanes) = deal(&running_order(&estimates, allocations > 1), lanes);
    if chunk.is_some() {
        positions = (0..jobs.len()).collect();
    }
    let reads_all = sweep.dependency.is_some_and(|dependency| dependency.feed != Feed::Each);
    for ((job, position), estimate) in jobs.iter().zip(positions).zip(estimates) {
        let def = up_to_date(&mut rows, &mut sweep, job)?;
        let attempts = view.book.standings.get(job).map_or(0, |standing| standing.attempts);
        batches.extend(reads_all.then(|| def.param(&sweep.names, "batch").unwrap_or_default().to_owned()));
        renewed.extend((!def.inherited.is_empty()).then(|| (job, def.clone())));
        draft.push(position, &Task { job, attempt: attempts + 1, estimate: (estimate * 1000.0) as u64, def });
    }
    if resources.nodelist.is_none() && !traits(order.scheduler).lacks.contains(&"exclude") {
        resources.exclude = resources
            .exclude
            .iter()
            .chain(&order.outlook.bad_hosts)
            .cloned()
            .reduce(|all, host| format!("{all},{host}"));
    }
    let plan = Plan {
        names: sweep.names.clone(),
        commands: sweep.present_commands(),
        resources,
        lanes,
        chunk,
        has_walltime: !order.scheduler.is_direct(),
        spreads: allocations > 1 && !order.scheduler.runs_here(),
        log_limit: settings.log_limit.0,
        kill_grace: settings.kill_grace.0,
    };
    let id = view.add_submission(order_id, Token::new(view.site.disk.random()).key, &plan, draft)?;
    if let Some(folder) = view.folder(id).filter(|_| !view.is_rehearsal) {
        batches
            .iter()
            .try_for_each(|batch| folder.write_upstream(batch, &chain::upstream_rows(view, &sweep, batch)?))?;
    }
    renewed.iter().for_each(|(job, def)| view.define(*job, def));
    view.book.sweeps.insert(order.sweep, sweep);
    view.book.standings.update(jobs, |standing| Standing {
        submission: id,
        held: true,
        ..standing.with(State::Queued)
    });
    Ok(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_job_gets_one_position_in_one_lane() {
        for count in 1..200u32 {
            let (mut positions, lanes) = deal(&running_order(&vec![0.0; count as usize], true), count.min(7));
            positions.sort_unstable();
            assert!(positions.into_iter().eq(0..count) && lanes.into_iter().flatten().eq(0..count), "{count}");
        }
    }

    #[test]
    fn the_longest_go_first_and_otherwise_neighbours_are_spread() {
        assert_eq!(running_order(&[1.0, 100.0, 10.0], false), [1, 2, 0]);
        assert_eq!(running_order(&[0.0; 4], false), [0, 1, 2, 3]);
        let order = running_order(&[0.0; 1070], true);
        assert!(
            order.chunks(100).take(10).all(|block| (4..=9).contains(&block.iter().filter(|&&at| at >= 1000).count()))
        );
    }
}
