//! The tests that the manual cites exist.

use std::path::Path;

fn sources(folder: &Path, all: &mut String) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            sources(&path, all);
        } else if path.extension().is_some_and(|end| end == "rs") {
            *all += &std::fs::read_to_string(path).unwrap();
        }
    }
}

#[test]
fn each_test_named_in_the_testing_page_is_in_its_folder() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = std::fs::read_to_string(root.join("docs/testing.md")).unwrap();
    let quoted = page.split('`').skip(1).step_by(2);
    let cited: Vec<_> = quoted.filter_map(|words| words.split_once(": ")).collect();
    assert!(cited.len() >= 25);
    for (folder, name) in cited {
        let mut all = String::new();
        sources(&root.join(folder), &mut all);
        assert!(
            all.contains(&format!("fn {name}(")),
            "{folder} has no {name}"
        );
    }
}
