//! Notes, checks and bundles, by which one script hands results to another.

use serde_json::{Value, json};

use crate::support::{Project, eventually, mentions};

#[test]
fn notes_are_set_replaced_removed_and_shown() {
    let project = Project::local();
    project.ok("qsweep add --name fit -- true && qsweep note fit a=1 b=2 'c=x=y z' && qsweep note fit a=3 b=");
    assert_eq!(project.ok("qsweep note fit"), "key,value\na,3\nc,x=y z\n");
    assert_eq!(project.json("qsweep status")["sweeps"][0]["notes"], json!({"a": "3", "c": "x=y z"}));
}

#[test]
fn a_check_holds_only_if_every_selected_job_is_done_and_recently_enough() {
    let project = Project::with_programs();
    project.exits(1, "touch broken-2; qsweep run -p n=1,2 -- ./flaky {{n}}");
    project.ok("qsweep add -- true && qsweep submit -- ./gated 4");
    for selection in ["", "2", "3", "4", "--where 'job.id > 9'"] {
        project.exits(1, &format!("qsweep status --check {selection}"));
    }
    project.ok("qsweep status && qsweep status --check 1 --newer-than 1d");
    eventually("job 1 is too old", || project.run("qsweep status --check 1 --newer-than 0.1s").code == 1);
}

#[test]
fn find_lists_the_registries_under_a_directory_with_their_health_and_notes() {
    let project = Project::local();
    project.ok("export QSWEEP_REGISTRY=all/a/.qsweep; qsweep run --name fit -- true && qsweep note fit model=v3");
    project.exits(1, "qsweep run --registry all/b/deep/other -- false");
    let found = project.json("qsweep status --find all");
    let rows = found.as_array().unwrap().iter().map(|row| json!([row["registry"], row["health"], row["notes"]]));
    let expected = json!([["all/a/.qsweep", "passed", {"fit": {"model": "v3"}}], ["all/b/deep/other", "failed", {}]]);
    assert_eq!(Value::from_iter(rows), expected);
    project.ok("qsweep status --find all/a --check");
    project.exits(1, "qsweep status --find all --check");
}

fn bundled() -> Project {
    let project = Project::with_programs();
    project.ok("TOKEN=hunter2-of-the-test qsweep run --name fit -p n=1..3 -- ./flaky {{n}}");
    project.ok("qsweep note fit model=v3 && qsweep bundle out");
    project
}

#[test]
fn a_bundle_holds_results_scripts_and_a_manifest_but_no_environment() {
    let project = bundled();
    assert_eq!(project.read("out/results.csv"), "job,n,result\n1,1,10\n2,2,20\n3,3,30\n");
    assert_eq!(project.read("out/scripts/flaky"), project.read("flaky"));
    let manifest: Value = serde_json::from_str(&project.read("out/manifest.json")).unwrap();
    let facts = json!([manifest["passed"], manifest["counts"]["done"], manifest["notes"], manifest["qsweep_version"]]);
    assert_eq!(facts, json!([true, 3, {"fit": {"model": "v3"}}, env!("CARGO_PKG_VERSION")]));
    assert!(manifest["started"].is_string() && manifest["finished"].is_string(), "{manifest}");
    for file in project.files("out").iter().filter(|file| !file.starts_with("out/manifest.")) {
        assert_eq!(manifest["files"][&file[4..]], project.ok(&format!("sha256sum {file}"))[..64], "{file}");
    }
    project.ok("grep -rq hunter2-of-the-test .qsweep");
    project.exits(1, "grep -r hunter2-of-the-test out");
    project.refuses("qsweep bundle out", &["out", "exists"]);
}

#[test]
fn a_manifest_names_the_commit_and_does_not_pass_with_a_failed_job() {
    let project = Project::local();
    project.ok("git init -q && git -c user.name=A -c user.email=a@example.org commit -q --allow-empty -m first");
    project.ok("qsweep run -- false; qsweep bundle out");
    let manifest: Value = serde_json::from_str(&project.read("out/manifest.json")).unwrap();
    assert_eq!(manifest["git_commit"], project.ok("git rev-parse HEAD").trim());
    assert_eq!((&manifest["passed"], &manifest["counts"]["failed"]), (&json!(false), &json!(1)));
}

#[test]
fn a_bundle_moved_and_made_read_only_reads_the_same() {
    let project = bundled();
    let reads = "qsweep results && qsweep jobs && qsweep logs 2 && qsweep status --check && qsweep check";
    let expected = project.ok(reads);
    project.ok("rm -r .qsweep; mv out moved; chmod -R a-w moved");
    assert_eq!(project.ok(&format!("export QSWEEP_REGISTRY=moved; {reads}")), expected);
    assert_eq!(project.ok(&format!("cd moved; {reads}")), expected);
    project.ok("chmod -R u+w moved");
    project.refuses("qsweep submit --registry moved -- true", &["bundle"]);
}

#[test]
fn one_changed_byte_in_any_file_of_a_bundle_fails_check() {
    let project = bundled();
    project.ok("chmod -R u+w out");
    for file in project.files("out") {
        let whole = std::fs::read(project.dir.join(&file)).unwrap();
        let mut changed = whole.clone();
        changed[whole.len() / 2] ^= 1;
        project.write(&file, changed);
        mentions(&project.exits(1, "qsweep check out").stdout, &[&file[4..]]);
        project.write(&file, whole);
    }
    project.ok("qsweep check out");
}

#[test]
fn cleanup_removes_the_sweep_once_its_results_are_out() {
    let project = Project::local();
    assert_eq!(project.ok("qsweep run --name a --cleanup on-success -- echo 1"), "job,result\n1,1\n");
    project.exits(1, "qsweep run --name b --cleanup on-success -- false");
    project.exits(1, "qsweep run --name c --cleanup always -- false");
    project.ok("qsweep run --name d --cleanup never -- true && qsweep run --name e -- true");
    project.exits(3, "qsweep run --name f --cleanup always -- echo 1 > /dev/full");
    assert_eq!(project.column("qsweep jobs", "sweep"), json!(["b", "d", "e", "f"]));
}

#[test]
fn cleanup_keeps_the_results_that_it_has_not_printed() {
    let project = Project::local();
    project
        .ok("qsweep run --name m -p x=1,2 -- echo {{x}} && qsweep run --name m -p x=3 --cleanup always -- echo {{x}}");
    assert_eq!(project.column("qsweep results", "x"), json!([1, 2]));
}
