//! Enters a definition in the book: finds or makes its sweep, and adds the jobs that are new.

use std::{path::Path, sync::Arc};

use super::{
    Definition, Part, Source, Sources,
    enrol::Enrolment,
    files::Search,
    grid::{Axis, Cells, Grid, Point},
    names,
    values::{Values, check_count},
};
use crate::{
    model::{
        Command, Error, JobDef, Ranges, Result, State,
        command::{Launcher, Scope},
        error::refuse,
        job::{InputFile, Instance, Params, SEED_LIMIT},
        words,
    },
    query::chain,
    registry::{
        View,
        sweep::{Dependency, Fanout, Feed, Sweep, Variant},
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
    pub(crate) in_order: Vec<crate::model::JobId>,
    pub(crate) warnings: Vec<String>,
}

/// Some jobs that share a command and the names of their parameters.
struct Block {
    grid: Grid,
    variant: u16,
    launcher: Launcher,
    problem: Option<Problem>,
}

struct Problem {
    /// The variant that makes its instances.
    maker: Option<u16>,
    seed: u32,
    data: Option<String>,
    columns: Vec<String>,
}

pub(super) fn instance_names(is_made: bool, has_data: bool) -> Vec<&'static str> {
    let names = [("instance.seed", true), ("instance.path", is_made || has_data), ("instance.data", has_data)];
    names.into_iter().filter_map(|(name, is_known)| is_known.then_some(name)).collect()
}

fn edit_hint(sweep: &Sweep) -> String {
    format!(
        "`qsweep edit {}` changes the command of its jobs still to run; another --name starts a new sweep",
        words::quote(&sweep.name)
    )
}

/// Finds or adds one of the sweep's commands. A different one under the same name is refused.
fn variant(sweep: &mut Sweep, name: String, command: &Command, source: Option<(u32, Option<String>)>) -> Result<u16> {
    let is_experiment = |name: &str| !name.is_empty();
    if sweep.variants.first().is_some_and(|first| is_experiment(&first.name) != is_experiment(&name)) {
        refuse!(
            "the sweep {} exists, and only one of it and this definition is an experiment; give another name",
            sweep.name
        );
    }
    let at = sweep.variants.iter().position(|known| known.name == name).unwrap_or(sweep.variants.len());
    match sweep.variants.get(at).map(|known| (known, sweep.command_of(known))) {
        None => {
            sweep.variants.push(Variant { name, command: sweep.commands.len() as u32, source });
            sweep.commands.push(command.clone());
        }
        Some((known, _)) if known.source != source => {
            return Err(Error::input(format!("the sweep {} has {name} with another seed or data", sweep.name))
                .hint("give the problem a new name"));
        }
        Some((_, Some(present))) if present != command => {
            let what = if name.is_empty() { String::new() } else { format!(" for {name}") };
            return Err(Error::input(format!("the sweep {} exists with another command{what}: {present}", sweep.name))
                .hint(edit_hint(sweep)));
        }
        Some(_) => {}
    }
    u16::try_from(at).map_err(|_| Error::input("an experiment may have at most 65,536 problems and algorithms"))
}

/// The sweep of that name, checked against the definition, or a new one.
fn find_or_make(view: &mut View, definition: &Definition) -> Result<(u32, Sweep)> {
    let name = names::sweep_name(&view.book, definition)?;
    let dependency = definition.upstream.as_ref().map(|(upstream, feed)| {
        if *upstream == name {
            refuse!("the sweep {name} cannot wait for itself: that is a cycle");
        }
        Ok(Dependency { sweep: view.book.sweep_named(upstream)?.0, feed: *feed, allow_failed: definition.allow_failed })
    });
    let dependency = dependency.transpose()?;
    if definition.seed.is_some_and(|seed| seed >= SEED_LIMIT) || definition.reps == Some(0) {
        refuse!("a seed must be below {SEED_LIMIT}, and there must be at least one replicate");
    }
    let Some((id, sweep)) = view.book.find_sweep(&name) else {
        view.book.head.sweeps += 1;
        let seed = definition.seed.unwrap_or((view.site.disk.random() % u64::from(SEED_LIMIT / 2)) as u32);
        return Ok((view.book.head.sweeps, Sweep { name, seed, dependency, ..Sweep::default() }));
    };
    if definition.seed.is_some_and(|seed| seed != sweep.seed) {
        return Err(
            Error::input(format!("the sweep {name} exists with another seed, {}", sweep.seed)).hint(edit_hint(sweep))
        );
    }
    if sweep.dependency.is_some() && chain::upstream(&view.book, sweep).is_none() {
        return Err(Error::input(format!("the sweep {name} followed a sweep that has been removed"))
            .hint(format!("`qsweep rm --sweep {}` or another --name starts afresh", words::quote(&name))));
    }
    if dependency.map(|d| (d.sweep, d.feed)) != sweep.dependency.map(|d| (d.sweep, d.feed)) {
        let cycle = if dependency.is_some_and(|d| d.sweep > id) {
            ", and waiting for a later sweep could make a cycle"
        } else {
            ""
        };
        let problem = format!("the sweep {name} exists with another --after, --each or --batch, or none{cycle}");
        return Err(Error::input(problem).hint("another --name starts a new sweep"));
    }
    Ok((id, Sweep { dependency, ..sweep.clone() }))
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
            let (mut definitions, mut jobs) = (view.definitions()?, Vec::new());
            let mut columns = std::collections::BTreeSet::new();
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
        let (mut definitions, mut files) = (self.view.definitions()?, std::collections::BTreeMap::new());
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
            let (own, mut rows) = (Grid { only: Vec::new(), ..grid.clone() }, Vec::new());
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
        let (seed, data) = (part.seed.unwrap_or(self.sweep.seed), part.data.clone());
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
                "an experiment needs a [problem.NAME] and an [algorithm.NAME], and has no command, `each` or `batch` of its own"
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

impl Block {
    /// The job's instance, and the job that makes it.
    fn give_instance(&self, enrolment: &mut Enrolment<'_>, def: &mut JobDef) -> Result<()> {
        let Some(problem) = &self.problem else { return Ok(()) };
        let seed = problem.seed.wrapping_add(def.rep - 1) % SEED_LIMIT;
        def.instance = Some(Instance { seed, data: problem.data.clone() });
        if let Some(variant) = problem.maker {
            let is_the_problems = |(name, _): &&(u16, String)| {
                enrolment.sweep.names.get(usize::from(*name)).is_some_and(|name| problem.columns.contains(name))
            };
            let params = def.params.iter().filter(is_the_problems).cloned().collect();
            let mut maker =
                JobDef { seed, rep: def.rep, variant, params, instance: def.instance.clone(), ..JobDef::default() };
            def.needs = Some(enrolment.enrol(&mut maker, true)?.0);
        }
        Ok(())
    }

    fn enrol(&self, enrolment: &mut Enrolment<'_>, reps: Option<u32>, all_columns: &[String]) -> Result<()> {
        let indices =
            self.grid.columns().into_iter().map(|name| enrolment.sweep.name_index(name)).collect::<Result<Vec<_>>>()?;
        let (mut def, can_fail) = (JobDef { variant: self.variant, ..JobDef::default() }, self.launcher.can_fail());
        self.grid.each(all_columns, |point: &Point<'_>| {
            // The strings of the job before are used again, which saves an allocation for each value.
            let given = indices.iter().zip(&point.cells).filter_map(|(name, cell)| Some((*name, cell.as_deref()?)));
            def.params.resize_with(given.clone().count(), Default::default);
            for (param, (name, value)) in def.params.iter_mut().zip(given) {
                param.0 = name;
                value.clone_into(&mut param.1);
            }
            (def.input, def.needs) = (point.input, point.upstream.map(|(job, _)| job));
            let inherited = point.upstream.map_or(1, |(_, rep)| rep);
            for rep in reps.map_or(inherited..=inherited, |reps| 1..=reps) {
                def.rep = rep;
                enrolment.sweep.replicated |= rep > 1;
                self.give_instance(enrolment, &mut def)?;
                let (job, is_new) = enrolment.enrol(&mut def, false)?;
                if is_new && can_fail && point.upstream.is_none() {
                    let names = &enrolment.sweep.names;
                    let at_job = |error: Error| error.at(format!("the command for {}", def.json(names)));
                    self.launcher.argv(&Scope::at_rest(job, &def, names)).map_err(at_job)?;
                }
            }
            Ok(())
        })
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
