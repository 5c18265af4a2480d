use super::{RECORDED, recorded, reply, speaker, transcript};
use crate::{
    config::{Kind, Kind::*, Settings},
    model::Ranges,
    scheduler::{
        Submitted, Target,
        cluster::judge,
        detect::identify,
        runner::{End, Reply},
    },
};

fn verdict_under(settings: &Settings, kind: Kind, reply: &Reply) -> String {
    match judge(&*speaker(kind), settings, reply) {
        Submitted::Accepted { id, place: Some(place), .. } => format!("{id} on {place}"),
        Submitted::Accepted { id, doubt: Some(_), .. } => format!("{id} in doubt"),
        Submitted::Accepted { id, .. } => id,
        other => format!("{other:?}").split('(').next().unwrap().into(),
    }
}

fn verdict(kind: Kind, reply: &Reply) -> String {
    verdict_under(&Settings::default(), kind, reply)
}

fn submit_command(kind: Kind) -> &'static str {
    match kind {
        Slurm => "sbatch",
        Lsf | Openlava => "bsub",
        _ => "qsub",
    }
}

#[test]
fn recorded_replies_tell_taken_from_later_from_never_from_unknown() {
    for (kind, case, expected) in [
        (Slurm, "submit plain", "2"),
        (Slurm, "submit with warning", "3"),
        (Slurm, "array index over MaxArraySize", "ArrayTooLarge"),
        (Slurm, "array over submit limit", "Limit"),
        (Slurm, "walltime over qos", "Refused"),
        (Slurm, "bad partition", "Refused"),
        (Slurm, "fractional memory", "Refused"),
        (Slurm, "submit while controller is frozen", "Unclear"),
        (Slurm, "submit while controller is down", "Busy"),
        (Sge, "submit/plain", "2"),
        (Sge, "submit/array", "5"),
        (Sge, "submit/array-terse", "6"),
        (Sge, "submit/warning", "7 in doubt"),
        (Sge, "submit/option-twice-not-terse", "10"),
        (Sge, "array/over", "ArrayTooLarge"),
        (Sge, "max_u_jobs/exceeded", "Limit"),
        (Sge, "max_jobs/exceeded", "Limit"),
        (Sge, "submit/unknown-pe", "Refused"),
        (Sge, "qmaster-frozen/qsub", "Unclear"),
        (Sge, "qmaster-down/qsub", "Busy"),
        (Openlava, "array-submit", "109"),
        (Openlava, "submit-running", "120"),
        (Openlava, "array-over-max", "ArrayTooLarge"),
        (Openlava, "over-queue-walltime", "Refused"),
        (Openlava, "gpu", "Unclear"),
        (Openlava, "batch-daemon-down-LSB_NTRIES", "Busy"),
        (Openlava, "all-daemons-down-killed-after-45s", "Unclear"),
        (Torque, "submit-running", "14.vm"),
        (Torque, "array-submit", "8[].vm"),
        (Torque, "array-over-max", "ArrayTooLarge"),
        (Torque, "per-user-limit-array", "Limit"),
        (Torque, "over-queue-walltime", "Refused"),
        (Torque, "server-down", "Busy"),
        (Torque, "trqauthd-down", "Busy"),
        (Pbspro, "history-off-submit", "0.vm"),
        (Pbspro, "array-submit", "9[].vm"),
        (Pbspro, "array-over-max", "ArrayTooLarge"),
        (Pbspro, "per-user-limit-array", "Limit"),
        (Pbspro, "over-queue-walltime", "Refused"),
        (Pbspro, "server-down", "Busy"),
    ] {
        assert_eq!(verdict(kind, &recorded(kind, case, submit_command(kind))), expected, "{kind}: {case}");
    }
}

#[test]
fn no_recorded_failure_is_taken_for_an_id() {
    for kind in RECORDED {
        for record in transcript(kind).iter().filter(|record| !record.reply.ok()) {
            let verdict = judge(&*speaker(kind), &Settings::default(), &record.reply);
            assert!(!matches!(verdict, Submitted::Accepted { .. }), "{kind}: {}", record.case);
        }
    }
}

#[test]
fn lsfs_documented_replies_are_understood() {
    for (exit, stdout, stderr, expected) in [
        (0, "Cannot connect to LSF. Please wait ...\nJob <2861772> is submitted to queue <snode>.\n", "", "2861772"),
        (255, "", "rhel7: No such queue. Job not submitted.\n", "Refused"),
        (255, "", "Group <resUsers>: Pending job threshold reached. Retrying in 60 seconds...\n", "Limit"),
        (255, "", "LSF is down. Please wait...\n", "Busy"),
        (255, "", "LSF is processing your request. Please wait...\n", "Unclear"),
    ] {
        assert_eq!(verdict(Lsf, &reply(exit, stdout, stderr)), expected);
    }
}

#[test]
fn an_id_is_a_whole_line_and_never_a_guess() {
    for (kind, stdout, expected) in [
        (Slurm, "3 days to maintenance\n77\nyou have used 12\n", "77"),
        (Slurm, "77;north\n", "77 on north"),
        (Slurm, "Submitted batch job 77 on cluster north\n", "77 on north"),
        (Slurm, "77\n78\n", "Unclear"),
        (Slurm, "your job 77 is on its way\n", "Unclear"),
        (Slurm, "", "Unclear"),
        (Sge, "Your job has 5 slots\n", "Unclear"),
        (Lsf, "Job <77> is not found\n", "Unclear"),
        (Torque, "Welcome\n38.a.example.org\n12 jobs ahead\n", "38.a.example.org"),
        (Pbspro, "38\n", "38"),
    ] {
        assert_eq!(verdict(kind, &reply(0, stdout, "")), expected, "{stdout}");
    }
}

#[test]
fn a_command_that_hung_may_have_submitted_and_one_that_is_missing_has_not() {
    assert_eq!(verdict(Slurm, &Reply { end: End::Killed, ..reply(0, "7", "") }), "Unclear");
    assert_eq!(verdict(Slurm, &Reply { end: End::NotStarted, ..reply(0, "", "") }), "Unavailable");
    assert_eq!(verdict(Slurm, &reply(255, "", "ssh: connect to host login1 port 22: Connection refused")), "Busy");
    assert_eq!(verdict(Slurm, &reply(255, "", "Connection to login1 closed by remote host.")), "Unclear");
}

#[test]
fn a_sites_patterns_turn_never_into_later() {
    let settings = toml::from_str("busy_patterns = ['try (again|later)']\nlimit_patterns = ['quota']").unwrap();
    let verdicts = ["try later", "over quota", "no"].map(|said| verdict_under(&settings, Slurm, &reply(1, "", said)));
    assert_eq!(verdicts, ["Busy", "Limit", "Refused"]);
}

#[test]
fn a_version_reply_names_its_scheduler() {
    for (kind, case, word) in [
        (Slurm, "version", "sbatch"),
        (Sge, "version/qstat-version", "qstat"),
        (Sge, "version/qstat-help-without-sge-root", "-help"),
        (Openlava, "all-daemons-down-version", "-V"),
        (Torque, "version", "qstat"),
        (Pbspro, "version", "qstat"),
    ] {
        assert_eq!(identify(&recorded(kind, case, word)), Some(kind), "{case}");
    }
    for (stderr, expected) in [
        ("IBM Spectrum LSF 10.1.0.0 build 476197, Dec 04 2017", Some(Lsf)),
        ("openlava project 2.2", Some(Openlava)),
        ("version: 2.5.12", Some(Torque)),
        ("UGE 8.6.1", Some(Sge)),
        ("command not found", None),
    ] {
        assert_eq!(identify(&reply(0, "", stderr)), expected, "{stderr}");
    }
}

#[test]
fn elements_are_cancelled_in_each_schedulers_own_words() {
    for (kind, id, expected) in [
        (Slurm, "7", "scancel --state=PENDING 7_[1,3-4]"),
        (Sge, "7", "qdel 7.1 7.3-4"),
        (Lsf, "7", "bkill 7[1] 7[3-4]"),
        (Lsf, "0", ""),
        (Torque, "7[].vm", "qdel 7[1].vm 7[3].vm 7[4].vm"),
        (Pbspro, "7[].vm", "qdel 7[1].vm 7[3-4].vm"),
    ] {
        let calls = speaker(kind).cancel(&[Target { id: id.into(), indices: Ranges::parse("1,3-4") }], true);
        assert_eq!(calls.iter().map(|call| call.argv.join(" ")).collect::<String>(), expected);
    }
}
