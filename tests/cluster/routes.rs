//! The other ways to reach a scheduler or a host, and modules.

use serde_json::json;

use crate::{
    lab::{Lab, SECOND_TIME_LUCKY, SQUARE, Scheduler::*, ssh_section},
    support::mentions,
};

#[test]
#[ignore = "needs Slurm, Grid Engine and sshd"]
fn via_runs_every_scheduler_command_on_the_other_host() {
    for scheduler in [Slurm, Sge] {
        let lab = Lab::named("it's a project", scheduler).configured(&format!("via = 'login1'\n{}", ssh_section()));
        let table = lab.ok("MINE='a b' qsweep run -p n=1..2 --shell 'echo $MINE $(ls square)'");
        assert_eq!(table, "job,n,result\n1,1,a b square\n2,2,a b square\n");
        lab.touch("hold");
        lab.submit("-p n=1..3 --max-running 1");
        lab.await_starts(1);
        lab.ok("qsweep kill");
        lab.await_quiet();
        assert_eq!((lab.count("cancelled"), lab.ran()), (3, vec![1]));
        assert!(lab.calls().iter().all(|call| call.starts_with("node ")), "{:?}", lab.calls());
    }
}

#[test]
#[ignore = "needs Slurm and sshd"]
fn a_via_host_that_is_down_is_an_error_that_names_it() {
    let lab = Lab::on(Slurm).configured(&format!("via = 'deadhost'\npatience = '1s'\n{}", ssh_section()));
    mentions(&lab.exits(3, &format!("qsweep submit -p n=1 {SQUARE}")).stderr, &["Connection refused"]);
    assert_eq!(lab.count("waiting"), 1);
}

#[test]
#[ignore = "needs Slurm"]
fn cluster_is_named_in_every_call() {
    let lab = Lab::on(Slurm).configured("cluster = 'lab'");
    lab.ok(&format!("qsweep submit --retries 1 {SECOND_TIME_LUCKY}"));
    lab.await_quiet();
    assert_eq!(lab.history(1, "outcome"), json!(["exit", "done"]));
    assert!(lab.calls().iter().all(|call| call.contains(" --clusters=lab")), "{:#?}", lab.calls());
}

#[test]
#[ignore = "needs Slurm"]
fn a_replacement_command_gets_the_extra_arguments() {
    let settings = "submit_args = '--comment=extra'\n[commands]\nsbatch = 'env ../bin/sbatch --nice=3'";
    let lab = Lab::on(Slurm).configured(settings);
    let table = lab.ok("qsweep run --shell '../real/squeue -h -j $SLURM_JOB_ID -o \"%k %y\"'");
    assert_eq!(table, "job,result\n1,extra 3\n");
}

#[test]
#[ignore = "needs Slurm"]
fn auto_does_not_fall_back_to_local_when_the_scheduler_is_down() {
    let lab = Lab::on(Slurm).without_profile().configured("patience = '1s'\nunattended = false");
    lab.cut_off();
    lab.exits(3, &format!("qsweep submit -p n=1 {SQUARE}"));
    assert_eq!(lab.ran(), [0; 0]);
}

fn with_modules(lab: Lab) -> Lab {
    lab.write("modules/R/4.4.3", "#%Module\nsetenv R_HOME /opt/R/4.4.3\n");
    lab.write("modules/tool/1.0", "#%Module\nprepend-path PATH /opt/tool/bin\n");
    lab
}

#[test]
#[ignore = "needs Slurm, Grid Engine, sshd and environment-modules"]
fn modules_are_loaded_though_the_batch_shell_lacks_the_function() {
    for scheduler in [Slurm, Sge, Ssh] {
        let lab = with_modules(Lab::on(scheduler));
        let run = "qsweep run --modules tool/1.0 -r r_version=4.4.3 --shell 'echo $R_HOME ${PATH%%:*}'";
        let table = lab.ok(&format!("unset -f module; MODULEPATH=$PWD/modules {run}"));
        assert_eq!(table, "job,result\n1,/opt/R/4.4.3 /opt/tool/bin\n", "{scheduler:?}");
    }
}

#[test]
#[ignore = "needs Slurm and environment-modules"]
fn a_module_that_cannot_be_loaded_is_a_setup_failure_that_names_it() {
    let lab = with_modules(Lab::on(Slurm));
    lab.exits(1, &format!("MODULEPATH=$PWD/modules qsweep run -p n=1 --modules tool/1.0,tool/9.9 {SQUARE}"));
    assert_eq!((lab.of_each_job("reason"), lab.ran()), (json!(["setup"]), vec![]));
    mentions(&lab.ok("qsweep errors"), &["tool/9.9"]);
}

#[test]
fn bash_runs_the_rendered_script_here() {
    let lab = Lab::on(Local).configured("scheduler = 'bash'\ntemplate = 'mine.j2'");
    lab.write("mine.j2", "#!/bin/bash\n{% include \"body.j2\" %}\n".replace("{%", "export WORD={{ extra.word }}\n{%"));
    let table = lab.ok("env -u WORD qsweep run -p n=1..2 --extra word=hello --shell 'echo $WORD {{n}}'");
    assert_eq!(table, "job,n,result\n1,1,hello 1\n2,2,hello 2\n");
}

#[test]
#[ignore = "needs Slurm"]
fn custom_submits_lists_and_cancels_from_configuration_alone() {
    let lab = Lab::on(Slurm).without_profile().configured(
        r#"scheduler = "custom"
        [custom]
        submit = "sbatch --output=/dev/null --job-name={{name}}"
        submit_pattern = '^Submitted batch job (?<id>\d+)$'
        list = "squeue -h -o '%i %T %j'"
        list_pattern = '^(?<id>\S+) (?<state>\w+) (?<name>.*)$'
        queued_states = ["PENDING"]
        cancel = "scancel {{id}}""#,
    );
    lab.ok(&format!("qsweep run -p n=1..3 {SQUARE}"));
    lab.finishes_once_each(3);
    lab.touch("hold");
    lab.submit("-p n=1..4");
    lab.await_starts(4);
    lab.ok("qsweep kill");
    lab.await_quiet();
    assert_eq!((lab.count("done"), lab.count("cancelled")), (3, 1));
}

#[test]
#[ignore = "needs sshd"]
fn ssh_fills_the_slots_of_every_host() {
    let lab = Lab::on(Ssh);
    lab.touch("hold");
    lab.submit("-p n=1..6");
    lab.await_starts(4);
    assert_eq!(lab.ok("qsweep jobs --state running --columns host | sort"), "host\nhosta\nhosta\nhostb\nhostb\n");
    lab.remove("hold");
    lab.finishes_once_each(6);
}

#[test]
#[ignore = "needs sshd"]
fn a_dead_ssh_host_is_named_and_the_others_do_the_work() {
    let lab = Lab::on(Ssh).configured("[ssh]\nhosts = { deadhost = 8, hosta = 2 }");
    mentions(&lab.submit("-p n=1..6").stderr, &["deadhost"]);
    lab.finishes_once_each(6);
}
