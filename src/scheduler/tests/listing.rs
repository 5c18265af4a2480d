use super::{brief, list, recorded, reply, speaker, transcript};
use crate::{
    config::Kind::*,
    scheduler::{
        Status,
        runner::{Call, End, Reply},
        sge, slurm, torque,
    },
};

#[test]
fn recorded_listings_give_each_job_its_elements_and_status() {
    for (kind, case, word, expected) in [
        (Sge, "xml/no-jobs", "-xml", ""),
        (
            Sge,
            "xml/all-states",
            "-xml",
            "217 running; 218 1 running; 218 2 running; 221 queued; 222 stuck; 218 3-20 queued; 219 queued; \
             220 queued; 223 queued",
        ),
        (
            Sge,
            "xml/array-with-gaps",
            "-xml",
            "221 queued; 222 stuck; 218 3-4,6-7,11-12,14,16,18-20 queued; 219 queued; 220 queued; 223 queued",
        ),
        (Sge, "state/suspended-xml", "-xml", "217 running"),
        (Sge, "name/less-than-xml", "-xml", "372 queued"),
        (Openlava, "list-none", "-w", ""),
        (Openlava, "find-by-name", "lim", "119 1 running; 119 2 running; 119 3 queued; 119 4 queued"),
        (Openlava, "find-by-name", "held job", "121 queued"),
        (Openlava, "kill-array-list", "-w", "119 2 running; 119 3 ended; 119 4 ended; 119 1 ended"),
        (Torque, "list-none", "-x", ""),
        (Torque, "list-machine-running", "-x", "14.vm running"),
        (
            Torque,
            "list-machine-array-elements",
            "-x",
            "13[].vm 1 running; 13[].vm 2 running; 13[].vm 3 queued; 13[].vm 4 queued",
        ),
        (Torque, "list-machine-array-and-plain", "-x", "122[].vm 1 queued; 122[].vm 2 queued; 123.vm queued"),
        (Torque, "list-finished-machine", "-x", "12.vm ended"),
        (Torque, "list-escaping", "-x", "76.vm queued"),
        (Pbspro, "history-off-list", "qstat", ""),
        (Pbspro, "list-held-and-dependent", "-w", "16.vm queued; 17.vm queued; 20.vm queued; 14[].vm 4 queued"),
        (Pbspro, "unsatisfiable-list", "-w", "96.vm stuck"),
        (Pbspro, "kill-exit-reason", "-w", "18.vm cancelled; 15.vm cancelled; 16.vm cancelled"),
        (Pbspro, "walltime-exit-reason", "-w", "2.vm timeout; 3.vm timeout"),
        (Pbspro, "array-one-fails-result", "-w", "95[].vm 1 ended; 95[].vm 2 ended; 95[].vm 3 ended"),
    ] {
        let rows = list(kind, &recorded(kind, case, word)).unwrap_or_else(|why| panic!("{kind}: {case}: {why}"));
        assert_eq!(brief(&rows).join("; "), expected, "{kind}: {case}");
    }
}

#[test]
fn a_server_that_is_away_gives_no_listing_even_if_the_exit_code_is_lost() {
    for (kind, case, word) in [
        (Slurm, "list while controller is down", "squeue"),
        (Sge, "qmaster-frozen/qstat", "qstat"),
        (Sge, "qmaster-down/qstat-xml", "qstat"),
        (Openlava, "batch-daemon-down-killed-after-45s", "bjobs"),
        (Openlava, "batch-daemon-down-LSB_NTRIES", "bjobs"),
        (Openlava, "all-daemons-down-LSB_NTRIES", "bjobs"),
        (Torque, "server-down", "qstat"),
        (Torque, "trqauthd-down", "qstat"),
        (Pbspro, "server-down", "qselect"),
    ] {
        let said = recorded(kind, case, word);
        for end in [said.end, End::Exit(0)] {
            let said = Reply { end, ..said.clone() };
            assert!(speaker(kind).list(&|_| said.clone()).is_err(), "{kind}: {case}: {end:?}");
            assert!(list(kind, &said).is_err(), "{kind}: {case}: {end:?}");
        }
    }
}

#[test]
fn a_notice_above_pbs_pros_empty_queue_is_believed_only_while_the_server_answers() {
    let notice = reply(0, "NOTICE: maintenance on Friday\n", "");
    let server = recorded(Pbspro, "version-server", "qstat");
    let listing = speaker(Pbspro).list(&|call| if call.argv[0] == "qselect" { notice.clone() } else { server.clone() });
    assert_eq!(listing.map(|rows| rows.len()), Ok(0));
    assert!(speaker(Pbspro).list(&|_| notice.clone()).is_err());
}

#[test]
fn slurms_rows_are_read_with_long_ranges_and_unknown_states() {
    let ranges = recorded(Slurm, "list by name", "squeue").stdout;
    let rows: String = ranges.lines().map(|row| format!("{row}|None|demo\n")).collect();
    let more =
        "6|N/A|PENDING|PartitionTimeLimit|a|b\n7|N/A|HIBERNATING|None|c\n8|N/A|PENDING|QOSMaxJobsPerUserLimit|d\n";
    let rows = list(Slurm, &reply(0, &format!("CLUSTER: north\nARRAY_JOB_ID|\n{rows}{more}"), "")).unwrap();
    let pending = rows[0].indices.as_ref().unwrap();
    assert_eq!((pending.len(), pending.last(), pending.contains(10)), (56, Some(99), false));
    assert_eq!(brief(&rows[rows.len() - 3..]), ["6 stuck", "7 queued", "8 queued"]);
    assert_eq!(rows[rows.len() - 3].name.as_deref(), Some("a|b"));
}

#[test]
fn lsfs_rows_are_read_wherever_the_index_stands() {
    let rows =
        "Please wait\n5^0^RUN^a\n6^2^PEND^b[2]\n6[3]^-^UNKWN^b\n7^0^NAPPING^c\n8^0^EXIT^d^TERM_MEMLIMIT: job killed\n";
    let expected = ["5 running", "6 2 queued", "6 3 running", "7 queued", "8 memory"];
    assert_eq!(brief(&list(Lsf, &reply(0, rows, "")).unwrap()), expected);
    for exit in [0, 255] {
        assert_eq!(list(Lsf, &reply(exit, "", "No unfinished job found\n")), Ok(vec![]));
        assert!(list(Lsf, &reply(exit, "", "LSF is down. Please wait...\n")).is_err());
    }
}

#[test]
fn torque_lists_only_the_users_own_jobs() {
    assert_eq!(torque::queue(&recorded(Torque, "list-machine-running", "-x"), "pbs"), Ok(vec![]));
}

#[test]
fn grid_engines_error_state_comes_with_its_reason() {
    let listing = recorded(Sge, "xml/all-states", "-xml").stdout.replace("</JB_name>", ".qs0123456789abn1</JB_name>");
    let answer = |call: Call| match call.argv[1].as_str() {
        "-j" => recorded(Sge, "eqw/qstat-j", "-j"),
        _ => reply(0, &listing, ""),
    };
    let rows = speaker(Sge).list(&answer).unwrap();
    assert!(matches!(&rows[4].status, Status::Stuck(why) if why.contains("Eqw: error: can't open output file")));
}

#[test]
fn grid_engines_accounting_names_the_causes_that_it_knows() {
    for (case, expected) in [
        ("signal/h_rt-qacct", "226 timeout"),
        ("eqw/qacct", "211 setup"),
        ("exit/99-qacct", "234 preempted; 234 ended"),
        ("exit/137-qacct", "233 ended"),
        ("qacct/one-task", "243 2 ended"),
        ("qacct/deleted-pending", ""),
    ] {
        assert_eq!(brief(&sge::accounting(&recorded(Sge, case, "qacct").stdout)).join("; "), expected, "{case}");
    }
}

#[test]
fn slurms_accounting_goes_by_the_jobs_row_except_for_memory() {
    let of = |case| brief(&slurm::accounting(&recorded(Slurm, case, "sacct").stdout));
    assert_eq!(of("accounting of timeout"), ["24 timeout"]);
    assert_eq!(of("accounting of failures"), ["21 setup", "22 ended", "23 setup"]);
    assert!(of("accounting of cancelled array")[4].starts_with("4 4-9,11,13,"));
    assert!(of("accounting of cancelled array").iter().all(|row| row.ends_with(" cancelled")));
    assert_eq!(brief(&slurm::accounting("9_2|FAILED|a\n9_2.batch|OUT_OF_MEMORY|batch\n")), ["9 2 memory"]);
}

#[test]
fn a_survey_finds_the_recorded_limits() {
    let survey = |kind| {
        let records = transcript(kind);
        // The options that choose the format may differ from the recorded ones.
        let is_like = |recorded: &[String], call: &Call| match call.argv[0].as_str() {
            "sinfo" => recorded[0] == "sinfo",
            _ => recorded.iter().take(5).eq(call.argv.iter().take(5)),
        };
        speaker(kind).survey(&|call| {
            let found = records.iter().find(|record| is_like(&record.argv, &call));
            found.map_or(reply(1, "", ""), |record| record.reply.clone())
        })
    };
    let (slurm, day) = (survey(Slurm), 86_400_000);
    let partitions: Vec<_> =
        slurm.partitions.iter().map(|p| (&*p.name, p.is_default, p.max_time, p.max_gpus)).collect();
    assert_eq!(partitions, [("compute", true, Some(20 * day), Some(0)), ("gpu", false, Some(7 * day), Some(2))]);
    let capped = slurm.levels.iter().find(|level| level.name == "capped").unwrap();
    assert_eq!((slurm.levels.len(), capped.max_time, capped.max_queued), (6, Some(3_600_000), Some(5)));
    assert_eq!([Openlava, Pbspro, Torque].map(|kind| survey(kind).max_array), [Some(1000), Some(10_000), None]);
}
