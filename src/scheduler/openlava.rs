//! OpenLava: an early LSF, with no `-o` in `bjobs` and no reasons for an exit.

use super::{
    Listed, Request, Submitted, Target, Traits,
    dialect::{Ask, Dialect, Listing, Refusal, rows},
    lsf,
    runner::{Call, Reply},
    survey::Survey,
};

pub(super) const TRAITS: Traits =
    Traits { lacks: &["gpus", "qos", "nice", "comment", "deadline"], log_causes: &[], ..lsf::TRAITS };

pub(super) struct OpenLava;

pub(super) fn queue(reply: &Reply) -> Listing {
    rows(reply, lsf::is_empty(reply), |line| match &line.split_whitespace().collect::<Vec<_>>()[..] {
        [id, _user, state, _queue, _from, _host, name @ .., _month, _day, _time] if !name.is_empty() => {
            lsf::job(id, "", state, &name.join(" "), "")
        }
        _ => None,
    })
}

impl Dialect for OpenLava {
    /// Directives count only in a script that comes on stdin.
    fn submit(&self, request: &Request<'_>) -> Call {
        lsf::call(&["bsub"]).stdin(request.script)
    }

    fn accepted(&self, reply: &Reply) -> Option<Submitted> {
        lsf::accepted(reply)
    }

    fn refusals(&self) -> &'static [Refusal] {
        lsf::REFUSALS
    }

    fn list(&self, ask: Ask<'_>) -> Listing {
        queue(&ask(lsf::call(&["bjobs", "-w"])))
    }

    fn cancel(&self, targets: &[Target], _: bool) -> Vec<Call> {
        lsf::cancel(targets)
    }

    fn explain(&self, _: Ask<'_>, _: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        None
    }

    fn survey(&self, ask: Ask<'_>) -> Survey {
        lsf::survey(ask)
    }
}
