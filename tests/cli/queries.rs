//! Choosing jobs, and arranging their rows.

use serde_json::json;

use crate::support::Project;

/// Jobs 1 to 6 of `fit` are done with a loss of 9, 10, 20, 1, 2 and 6. Of `other`, 7 has failed and 8 is defined.
fn mixed() -> Project {
    let project = Project::local();
    project.ok("qsweep run --name fit -p model=a,b -p n=1..3 \
        --shell 'losses=(0 9 10 20 1 2 6); echo \"{\\\"loss\\\": ${losses[$QSWEEP_JOB_ID]}}\"'");
    project.exits(1, "qsweep add --name other -p n=1,2 -- false && qsweep submit 7 && qsweep wait 7");
    project
}

#[test]
fn selections_narrow_each_other() {
    let project = mixed();
    let cases: &[(&str, &[u32])] = &[
        ("", &[1, 2, 3, 4, 5, 6, 7, 8]),
        ("7 2-4 3", &[2, 3, 4, 7]),
        ("--sweep other", &[7, 8]),
        ("--state failed,defined", &[7, 8]),
        ("--reason exit", &[7]),
        ("--reason timeout", &[]),
        ("--limit 2", &[1, 2]),
        ("--where 'n == 2'", &[2, 5, 8]),
        ("--where 'loss < 10'", &[1, 4, 5, 6]),
        ("--where 'model == \"b\" and loss >= 2'", &[5, 6]),
        ("--where 'job.exit_code == 1 or job.id == 2'", &[2, 7]),
        ("2-8 --state done --where 'n > 1' --limit 3", &[2, 3, 5]),
    ];
    for (flags, ids) in cases {
        assert_eq!(project.column(&format!("qsweep jobs {flags}"), "job"), json!(ids), "{flags}");
        assert_eq!(project.json(&format!("qsweep status {flags}"))["total"], ids.len(), "{flags}");
    }
    assert_eq!(project.column("qsweep results 5-8", "job"), json!([5, 6]));
}

#[test]
fn tags_are_put_on_selected_and_taken_off() {
    let project = mixed();
    project.ok("qsweep tag good --where 'loss < 7' && qsweep tag first --limit 4 && qsweep tag good 5 --remove");
    assert_eq!(project.column("qsweep results --tag good", "job"), json!([4, 6]));
    assert_eq!(project.column("qsweep gc && qsweep jobs 3-5", "tags"), json!([["first"], ["first", "good"], []]));
}

#[test]
fn rows_are_sorted_by_value_before_they_are_limited() {
    let project = mixed();
    assert_eq!(project.column("qsweep results --sort loss", "loss"), json!([1, 2, 6, 9, 10, 20]));
    assert_eq!(project.ok("qsweep results --sort -loss --limit 2 --columns n,model"), "n,model\n3,a\n2,a\n");
    assert_eq!(project.column("qsweep results --sort n:desc,loss", "job"), json!([6, 3, 5, 2, 4, 1]));
    assert_eq!(
        project.ok("qsweep results 1 --columns loss,job.attempts,job.state"),
        "loss,job.attempts,job.state\n9,1,done\n"
    );
    assert!(project.json("qsweep results 1 --columns 'job.*'")[0]["job.elapsed"].is_number());
}

#[test]
fn groups_have_a_count_and_a_mean_or_the_statistics_asked_for() {
    let project = mixed();
    assert_eq!(project.ok("qsweep results --group-by model"), "model,count,loss_mean\na,3,13\nb,3,3\n");
    let groups = project.json("qsweep results --group-by model --agg sd,min,max,median,sum --sort loss_sum --limit 1");
    let expected = json!({"model": "b", "count": 3, "loss_sd": 7f64.sqrt(), "loss_min": 1, "loss_max": 6, "loss_median": 2, "loss_sum": 9});
    assert_eq!(groups, json!([expected]));
    assert_eq!(project.ok("qsweep jobs --group-by state --agg count"), "state,count\ndone,6\nfailed,1\ndefined,1\n");
}
