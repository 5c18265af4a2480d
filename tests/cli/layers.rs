//! The order of the modules in `docs/code.md`.

use crate::support::Project;

const TOP_DOWN: [&str; 10] =
    ["cli", "api", "dispatch", "sweep", "query", "worker", "scheduler", "registry", "config", "model"];

#[test]
fn a_module_imports_only_those_below_it() {
    let project = Project::local();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    let mut checked = 0;
    for (level, module) in TOP_DOWN.iter().enumerate() {
        let text = project.ok(&format!("find '{source}/{module}' -name '*.rs' -exec cat {{}} +"));
        let grouped = text.split("\nuse crate::{").skip(1).flat_map(|rest| rest.split(";\n").next().unwrap().lines());
        let named = text.split("crate::").skip(1).chain(grouped.map(|line| line.strip_prefix("    ").unwrap_or(line)));
        for path in named {
            let above = TOP_DOWN[..level].iter().find(|above| path.starts_with(&format!("{above}::")));
            assert_eq!(above, None, "imported in {module}");
            checked += 1;
        }
    }
    assert!(checked > 100);
}
