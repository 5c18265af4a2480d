//! Turns the combinations of one grid into jobs, and into the instances that they read.

use super::{
    enrol::Enrolment,
    grid::{Grid, Point},
};
use crate::model::{
    Error, JobDef, Result,
    command::{Launcher, Scope},
    job::{Instance, SEED_LIMIT},
};

/// Some jobs that share a command and the names of their parameters.
pub(super) struct Block {
    pub(super) grid: Grid,
    pub(super) variant: u16,
    pub(super) launcher: Launcher,
    pub(super) problem: Option<Problem>,
}

pub(super) struct Problem {
    /// The variant that makes its instances.
    pub(super) maker: Option<u16>,
    pub(super) seed: u32,
    pub(super) data: Option<String>,
    pub(super) columns: Vec<String>,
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

    pub(super) fn enrol(&self, enrolment: &mut Enrolment<'_>, reps: Option<u32>, all_columns: &[String]) -> Result<()> {
        let indices =
            self.grid.columns().into_iter().map(|name| enrolment.sweep.name_index(name)).collect::<Result<Vec<_>>>()?;
        let mut def = JobDef { variant: self.variant, ..JobDef::default() };
        let can_fail = self.launcher.can_fail();
        self.grid.each(all_columns, |point: &Point<'_>| {
            // The strings of the job before are used again, which saves an allocation for each value.
            let given = indices.iter().zip(&point.cells).filter_map(|(name, cell)| Some((*name, cell.as_deref()?)));
            def.params.resize_with(given.clone().count(), Default::default);
            for (param, (name, value)) in def.params.iter_mut().zip(given) {
                param.0 = name;
                value.clone_into(&mut param.1);
            }
            def.input = point.input;
            def.needs = point.upstream.map(|(job, _)| job);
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
