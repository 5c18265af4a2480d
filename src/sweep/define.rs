//! Enters a definition in the book: finds or makes its sweep, and adds the jobs that are new.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
};

use super::{
    Definition, Part, Source, Sources,
    block::{Block, Problem},
    enrol::Enrolment,
    existing::{find_or_make, variant},
    files::Search,
    grid::{Axis, Cells, Grid},
    names,
    values::{Values, check_count},
};
use crate::{
    model::{
        Command, Error, JobId, Ranges, Result, State,
        error::refuse,
        job::{InputFile, Params},
    },
    query::chain,
    registry::{
        View,
        sweep::{Fanout, Feed, Sweep},
    },
};

pub(crate) struct Defined {
    pub(crate) sweep: u32,
    pub(crate) name: String,
    /// Every job that the definition describes, and the new ones among them.
    pub(crate) jobs: Ranges,
    pub(crate) added: Ranges,
    /// Done jobs whose input file `--rescan` has found changed.
    pub(crate) changed: Ranges,
    /// The job of each combination in turn. One that comes twice is the same job.
    pub(crate) in_order: Vec<JobId>,
    pub(crate) warnings: Vec<String>,
}

pub(super) fn instance_names(is_made: bool, has_data: bool) -> Vec<&'static str> {
    let names = [("instance.seed", true), ("instance.path", is_made || has_data), ("instance.data", has_data)];
    names.into_iter().filter_map(|(name, is_known)| is_known.then_some(name)).collect()
}

/// The axis that the upstream sweep gives: its jobs, or the numbers of its batches.
fn upstream_axis(view: &View, sweep: &Sweep) -> Result<Option<Axis>> {
    let Some((dependency, upstream)) = sweep.dependency.zip(chain::upstream(&view.book, sweep)) else {
        return Ok(None);
    };
    match dependency.feed {
        Feed::After => Ok(None),
        Feed::Batch(size) => {
            let numbers = Values::parse(&format!("1..{}", upstream.jobs.len().div_ceil(size.max(1))))?;
            Axis::new(vec!["batch".into()], Cells::Values(numbers)).map(Some)
        }
        Feed::Each => {
            let mut definitions = view.definitions()?;
            let mut jobs = Vec::new();
            let mut columns = BTreeSet::new();
            for job in upstream.jobs.iter() {
                let def = definitions.get(job)?;
                columns.extend(def.params.iter().map(|(name, _)| *name));
                jobs.push((job, def.rep, def.params));
            }
            let cells = |params: &Params| {
                columns
                    .iter()
                    .map(|name| params.iter().find(|param| param.0 == *name).map(|param| param.1.clone()))
                    .collect()
            };
            let jobs = jobs.iter().map(|(job, rep, params)| (*job, *rep, cells(params))).collect();
            let names = columns.iter().filter_map(|&name| upstream.names.get(usize::from(name)).cloned());
            Axis::new(names.collect(), Cells::Upstream(Arc::new(jobs))).map(Some)
        }
    }
}

struct Definer<'a> {
    view: &'a mut View,
    definition: &'a Definition,
    workdir: &'a Path,
    sweep: Sweep,
    /// The keys of the searches that were run, and not taken from earlier jobs.
    scanned: Vec<String>,
}

impl Definer<'_> {
    /// The set is fixed when first scanned, so that a restart ignores outputs written beside the inputs.
    fn files(&mut self, search: &Search, only: &[String]) -> Result<Vec<(String, InputFile)>> {
        let key = format!("{}\0{}", search.key(), only.join("\0"));
        let jobs =
            self.sweep.scans.get(&key).filter(|_| !self.definition.rescan).map(|jobs| jobs.intersect(&self.sweep.jobs));
        let mut definitions = self.view.definitions()?;
        let mut files = BTreeMap::new();
        for job in jobs.iter().flat_map(Ranges::iter) {
            let def = definitions.get(job)?;
            files.extend(def.param(&self.sweep.names, "file").map(String::from).zip(def.input));
        }
        if !files.is_empty() {
            return Ok(files.into_iter().collect());
        }
        self.scanned.push(key);
        search.scan(self.workdir, &self.view.site.root)
    }

    fn grid(&mut self, sources: &Sources) -> Result<Grid> {
        Grid::of(sources, self.sweep.seed, &mut |search| self.files(search, &sources.only))
    }

    fn block(&mut self, grid: Grid, name: String, command: &Command, problem: Option<Problem>) -> Result<Block> {
        grid.check()?;
        let launcher = command.compile().map_err(|error| error.at("the command"))?;
        let extra = problem.as_ref().map(|problem| instance_names(problem.maker.is_some(), problem.data.is_some()));
        names::check_command(self.view, &self.sweep, &launcher, &[grid.columns(), extra.unwrap_or_default()].concat())?;
        Ok(Block { variant: variant(&mut self.sweep, name, command, None)?, grid, launcher, problem })
    }

    fn plain_block(&mut self) -> Result<Block> {
        let command = self.definition.command.as_ref().ok_or_else(super::no_command)?;
        let mut grid = self.grid(&self.definition.sources)?;
        if let Some(axis) = upstream_axis(self.view, &self.sweep)? {
            grid.check()?;
            let own = Grid { only: Vec::new(), ..grid.clone() };
            let mut rows = Vec::new();
            own.each(&[], |point| {
                rows.push(point.cells.iter().map(|cell| cell.as_deref().unwrap_or_default().to_owned()).collect());
                Ok(())
            })?;
            let columns = own.columns().into_iter().map(String::from).collect();
            self.sweep.fanout = Some(Fanout { columns, rows, reps: self.definition.reps, only: grid.only.clone() });
            grid.axes.insert(0, axis);
        }
        self.block(grid, String::new(), command, None)
    }

    fn problem(&mut self, part: &Part, grid: &Grid) -> Result<Problem> {
        let seed = part.seed.unwrap_or(self.sweep.seed);
        let data = part.data.clone();
        let columns: Vec<_> = ["problem"].into_iter().chain(grid.columns()).collect();
        if let Some(command) = &part.command {
            names::check_command(
                self.view,
                &self.sweep,
                &command.compile()?,
                &[columns.clone(), instance_names(true, data.is_some())].concat(),
            )?;
        }
        // A problem without a command is on record too, so that its seed and data cannot change unnoticed.
        let command = part.command.clone().unwrap_or(Command::Args(Vec::new()));
        let maker = variant(&mut self.sweep, format!("problem.{}", part.name), &command, Some((seed, data.clone())))?;
        Ok(Problem {
            maker: part.command.as_ref().map(|_| maker),
            seed,
            data,
            columns: columns.into_iter().map(String::from).collect(),
        })
    }

    fn experiment_blocks(&mut self) -> Result<Vec<Block>> {
        let Definition { problems, algorithms, command, sources, upstream, .. } = self.definition;
        if problems.is_empty()
            || algorithms.is_empty()
            || command.is_some()
            || upstream.as_ref().is_some_and(|(_, feed)| *feed != Feed::After)
        {
            refuse!(
                "an experiment needs a [problem.NAME] and an [algorithm.NAME], and \
                    has no command, `each` or `batch` of its own"
            );
        }
        let (shared, mut blocks) = (self.grid(sources)?, Vec::new());
        for problem in problems {
            let at_problem = |error: Error| error.at(format!("problem.{}", problem.name));
            let settings = self.grid(&problem.sources).map_err(at_problem)?;
            for algorithm in algorithms {
                let name = format!("algorithm.{}", algorithm.name);
                let command = algorithm.command.as_ref().ok_or_else(|| Error::input("it has no command").at(&name))?;
                let axes =
                    vec![Axis::constant("problem", &problem.name)?, Axis::constant("algorithm", &algorithm.name)?];
                let own = self.grid(&algorithm.sources).map_err(|error| error.at(&name))?;
                let grid = Grid { axes, only: Vec::new() }.crossed(&settings).crossed(&own).crossed(&shared);
                let source = self.problem(problem, &settings).map_err(at_problem)?;
                let at_pair = |error: Error| error.at(format!("{name} on problem.{}", problem.name));
                blocks.push(self.block(grid, name.clone(), command, Some(source)).map_err(at_pair)?);
            }
        }
        Ok(blocks)
    }
}

/// `workdir` is where the jobs will run, and so where `--files` looks.
pub(crate) fn define(view: &mut View, definition: &Definition, workdir: &Path) -> Result<Defined> {
    let (id, sweep) = find_or_make(view, definition)?;
    let mut definer = Definer { view, definition, workdir, sweep, scanned: Vec::new() };
    let is_plain = definition.problems.is_empty() && definition.algorithms.is_empty();
    let blocks = if is_plain { vec![definer.plain_block()?] } else { definer.experiment_blocks()? };
    let Definer { view, mut sweep, scanned, .. } = definer;
    let most =
        blocks.iter().map(|block| block.grid.combinations()).sum::<u128>() * u128::from(definition.reps.unwrap_or(1));
    check_count(most)?;
    let columns: Vec<String> = blocks.iter().flat_map(|block| block.grid.columns()).map(String::from).collect();
    let may_repeat = blocks.iter().any(|block| block.grid.axes.iter().any(Axis::may_repeat));
    let mut enrolment = Enrolment::new(view, &mut sweep, may_repeat, definition.rescan)?;
    blocks.iter().try_for_each(|block| block.enrol(&mut enrolment, definition.reps, &columns))?;
    let warnings: Vec<_> =
        blocks.iter().filter_map(|block| names::stray_reference(&block.launcher, &block.grid.columns())).collect();
    let changed = enrolment.view.book.standings.in_state(&enrolment.changed, State::Done);
    let (in_order, added) = enrolment.finish();
    let jobs: Ranges = in_order.iter().copied().collect();
    if jobs.is_empty() {
        refuse!("--only drops every combination");
    }
    sweep.scans.extend(scanned.into_iter().map(|key| (key, jobs.clone())));
    sweep.upstream_seen = chain::upstream(&view.book, &sweep).map_or(0, |upstream| upstream.numbered);
    sweep.layers = definition.layers.iter().filter(|layer| !layer.is_empty()).cloned().collect();
    let name = sweep.name.clone();
    view.book.sweeps.insert(id, sweep);
    Ok(Defined { sweep: id, name, jobs, added, changed, in_order, warnings })
}

/// Adds the jobs for what a sweep's upstream has gained, and returns them.
pub(crate) fn extend(view: &mut View, id: u32) -> Result<Ranges> {
    let sweep = view.book.sweeps.get(&id).filter(|sweep| chain::is_behind(&view.book, sweep));
    let Some((sweep, (fanout, dependency))) =
        sweep.and_then(|sweep| Some((sweep, sweep.fanout.clone().zip(sweep.dependency)?)))
    else {
        return Ok(Ranges::default());
    };
    let definition = Definition {
        name: Some(sweep.name.clone()),
        reps: fanout.reps,
        command: sweep.present_commands().pop().map(|(_, command)| command),
        sources: Sources {
            list: vec![Source::Rows(fanout.columns, Arc::new(fanout.rows))],
            only: fanout.only,
            ..Sources::default()
        },
        upstream: chain::upstream(&view.book, sweep).map(|upstream| (upstream.name.clone(), dependency.feed)),
        allow_failed: dependency.allow_failed,
        layers: sweep.layers.clone(),
        ..Definition::default()
    };
    Ok(define(view, &definition, Path::new("."))?.added)
}
