//! Specs, code files and `peelfs code`, as a user meets them.

use std::process::Command;

use peelfs::code::workbench::{FAMILIES, Graph};
use peelfs::code::{Code, Error};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

const FALSE_CLAIM: &str = r#"tolerate = 2
columns = [["v1"], ["v2"], ["v3"], ["v1^v2^v3"], ["v1^v2^v3"]]"#;

fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::with_suffix(".toml").unwrap();
    std::fs::write(&file, contents).unwrap();
    file
}

fn path(file: &NamedTempFile) -> &str {
    file.path().to_str().unwrap()
}

fn load(contents: impl AsRef<[u8]>) -> Result<Code, Error> {
    Code::from_spec(path(&file(contents)), None)
}

/// Runs `peelfs code`, expects an exit code, and returns all that it printed.
fn workbench(args: &[&str], status: i32) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_peelfs"));
    let output = command.arg("code").args(args).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(status), "{args:?}: {text}");
    text
}

/// Expects each of `parts` in the text, whatever its spacing.
fn assert_holds(text: &str, parts: &[&str]) {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in parts {
        assert!(words.contains(part), "`{part}` is not in:\n{text}");
    }
}

#[test]
fn every_listed_spec_and_shipped_file_verifies() {
    let files = std::fs::read_dir("config/codes").unwrap();
    let files: Vec<_> = files.map(|f| f.unwrap().path().display().to_string()).collect();
    assert_eq!(files.len(), 10);
    for spec in FAMILIES.iter().map(|f| f.example).chain(files.iter().map(|f| &f[..])) {
        Code::from_spec(spec, None).unwrap().check().unwrap();
    }
}

#[test]
fn specs_forgive_case_and_spaces_and_default_to_the_drives() {
    for (spec, drives, name) in [
        (" BCode : N = 6 ", None, "bcode:n=6"),
        ("bcode", Some(7), "bcode:n=7"),
        ("bcode:n=5", Some(7), "bcode:n=5"),
        ("shift:t=3", Some(8), "shift:n=8,t=3"),
        ("flat:t=2", Some(8), "flat:k=4,t=2"),
        ("lt:rows=4,k=3", Some(5), "lt:n=5,k=3,rows=4,seed=1"),
        ("config/codes/g41.toml", Some(9), "custom:g41"),
    ] {
        assert_eq!(Code::from_spec(spec, drives).unwrap().name(), name);
    }
}

#[test]
fn a_bad_spec_is_refused_with_its_cause() {
    for (spec, cause) in [
        ("", "peelfs code list"),
        ("bcod:n=6", "did you mean `bcode`"),
        ("bcode", "n is missing"),
        ("bcode:n=2", "n must be 3 to 33, not 2"),
        ("bcode:n=six", "`n` needs a whole number"),
        ("bcode:n=6,n=7", "`n` is given twice"),
        ("bcode:n=6,t=3", "`t` is not a parameter"),
        ("shift:n=4,t=4", "t must be 1 to 3, not 4"),
        ("shift:n=32,t=16", "601080390 erasure patterns"),
        ("lt:n=32,k=16,rows=4", "601080390 erasure patterns"),
        ("flat:k=24,t=4", "k must be 1 to 23, not 24"),
        ("glued:nodes=4", "nodes must be 5 to 1024"),
        ("no/such.toml", "no/such.toml: cannot read"),
    ] {
        let error = Code::from_spec(spec, None).unwrap_err();
        assert_holds(&error.to_string(), &[cause]);
    }
}

#[test]
fn a_table_reads_the_same_however_it_is_typed_and_saved() {
    let expected = Code::from_spec("parity:n=3", None).unwrap();
    for cell in ["v1^v2", "V1 + V2", " v2 ⊕ v1 "] {
        let text = format!("tolerate = 1\r\ncolumns = [['V1'], ['v2'], ['{cell}']]\r\n");
        let marked = format!("\u{feff}{text}");
        let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.into_bytes(), marked.into_bytes(), utf16] {
            assert_eq!(load(bytes).unwrap(), expected);
        }
    }
}

#[test]
fn a_mistake_in_a_file_gets_its_line_and_cause() {
    let table = |last| format!("tolerate = 1\ncolumns = [\n['v1'],\n{last},\n]");
    let graph = |last| format!("tolerate = 1\ncolors = [\n[[1, 2]],\n{last},\n]");
    for (text, cause) in [
        (table("['v1', 'v1^x2']"), "line 4: column 2, cell 2: cannot read"),
        (table("['v1 v2']"), "line 4: column 2, cell 1: cannot read"),
        (table("['v1^']"), "line 4: column 2, cell 1: cannot read"),
        (table("['v0']"), "line 4: column 2, cell 1: fragments count from v1"),
        (table("['v1+v1']"), "line 4: column 2, cell 1: v1 is there twice"),
        (table("['v3']"), "line 4: column 2, cell 1: v3 is used, but v2 is in no cell"),
        (table("['v99999']"), "line 4: column 2, cell 1: fragments go up to v4096"),
        (table("[' ']"), "line 4: column 2, cell 1: it is empty"),
        (table("[1]"), "line 4: column 2, cell 1: 1 is not a cell"),
        (table("[]"), "line 4: column 2 is empty"),
        (table("'v1'"), "line 4: invalid type: string \"v1\", expected a list"),
        (table("[v1]"), "line 4: string values must be quoted"),
        (table("[“v1”]"), "use straight quotes"),
        (table("\u{a0}['v1']"), "retype the no-break space"),
        (graph("[[2, 2]]"), "line 4: column 2, cell 1: the edge is a self-loop at node 2"),
        (graph("[[0, 1]]"), "line 4: column 2, cell 1: [0, 1] is not an edge"),
        (graph("[[1, 2, 3]]"), "line 4: column 2, cell 1: [1, 2, 3] is not an edge"),
        (graph("[[1, 4]]"), "line 4: column 2, cell 1: node 4 is used, but node 3 has no"),
        (graph("[[1, 9999]]"), "line 4: column 2, cell 1: nodes go up to 4097"),
        (table("['v1']") + "\ncolors = []", "line 6: give either"),
        (table("['v1']").replace("= 1", "= 2"), "line 1: 2 columns can tolerate 1 to 1"),
        (table("['v1']").replace("= 1", "= -1"), "line 1: `tolerate` must be"),
        (table("['v1']").replace("tolerate", "tolerance"), "line 1: unknown field"),
        (table("['v1']").replace("tolerate", "#"), ": add a line such as `tolerate"),
        (String::new(), ": the file has neither"),
        (
            "```toml\ntolerate = 1\n```\n".into(),
            ", line 1: key with no value, expected `=`; delete this line",
        ),
        (" ".repeat(5 << 20), ": a code file is at most 4 MiB"),
    ] {
        let file = file(text);
        let error = Code::from_spec(path(&file), None).unwrap_err().to_string();
        assert!(error.starts_with(path(&file)), "{error}");
        assert_holds(&error, &[cause]);
    }
}

#[test]
fn a_code_comes_back_from_its_graph() {
    for spec in ["mirror:n=3", "any2:n=8", "glued:nodes=10", "config/codes/any-3-of-5.toml"] {
        let code = Code::from_spec(spec, None).unwrap();
        assert_eq!(load(Graph::of(&code).unwrap().toml()).unwrap(), code);
    }
}

#[test]
fn list_names_the_families_and_compares_codes() {
    let examples: Vec<_> = FAMILIES.iter().map(|family| family.example).collect();
    assert_holds(&workbench(&["list"], 0), &examples);
    let rows = [
        "bcode:n=6 2 66.7% 1.50 4 of 5 columns --tolerate 2",
        "flat:k=3,t=2 2 50.0% 1.00 2 of 5 columns --code flat:k=3,t=2",
        "mirror:n=6 5 16.7% 0.00 1 of 5 columns --tolerate 5",
    ];
    assert_holds(&workbench(&["list", "--drives", "6"], 0), &rows);
    workbench(&["list", "--drives", "1"], 2);
}

#[test]
fn show_prints_the_table_and_the_peeling_steps() {
    let parts = [
        "v1⊕v2 v2⊕v3 v4⊕v5 v2⊕v5 v3⊕v6 v1⊕v5 v6 v1⊕v4 v4 v3 v1⊕v3 v4⊕v6",
        "MDS yes",
        "read column 2 v3 = [v3] peel column 2 v2 = [v2⊕v3] ⊕ v3",
        "All fragments are recovered.",
    ];
    let show = |lose, status| workbench(&["show", "config/codes/g42.toml", "--lose", lose], status);
    assert_holds(&show("1,3", 0), &parts);
    assert_holds(&show("1,3,4", 1), &["leaves v1, v4, v5, v6 unknown"]);
    assert_holds(&show("5", 2), &["--lose takes 1 to 4"]);
    assert_holds(&show("0", 2), &["from 1"]);
}

#[test]
fn verify_gives_a_proof_or_a_counterexample_and_the_bound() {
    let proof = ["all 560 erasure patterns decode", "Peeling stalls on 35"];
    assert_holds(&workbench(&["verify", "flat:k=11,t=3"], 0), &proof);
    let refutation = ["columns 1, 2 leaves v1, v2 unknown", "no flat MDS", "two-erasure"];
    assert_holds(&workbench(&["verify", path(&file(FALSE_CLAIM))], 1), &refutation);
    assert_holds(&workbench(&["verify", "lt:n=5,k=3,rows=1"], 1), &["10000 tries"]);
}

#[test]
fn a_code_with_too_many_patterns_is_shown_but_not_verified() {
    let wide = file(format!("tolerate = 20\ncolumns = {:?}", [["v1"]; 40]));
    assert_holds(&workbench(&["verify", path(&wide)], 2), &["too large to verify"]);
    assert_holds(&workbench(&["show", path(&wide)], 0), &["MDS unknown"]);
}

#[test]
fn json_has_the_promised_keys() {
    let false_claim = file(FALSE_CLAIM);
    let parity = json!({
        "fragments": 2, "tolerate": 1, "mds": true, "decoder": "peeling",
        "columns": [[[1]], [[2]], [[1, 2]]], "counterexample": null,
    });
    let flat = json!({"mds": false, "decoder": "elimination", "verified": true});
    let refuted = json!({"mds": false, "verified": false, "counterexample": [1, 2]});
    for (command, spec, status, expected) in [
        ("show", "parity:n=3", 0, &parity),
        ("verify", "parity:n=3", 0, &parity),
        ("verify", "flat:k=4,t=3", 0, &flat),
        ("verify", path(&false_claim), 1, &refuted),
    ] {
        let found: Value = workbench(&[command, spec, "--json"], status).parse().unwrap();
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&found[key], value, "{command} {spec}: {key}");
        }
    }
}

#[test]
fn graph_draws_codes_of_degree_two() {
    let dot = workbench(&["graph", "glued:nodes=7"], 0);
    assert_holds(&dot, &["3-colour connected", "v4 -- v7"]);
    assert_eq!(dot.matches(" -- ").count(), 12);
    let picture = std::fs::read_to_string("docs/g42.svg").unwrap();
    assert_eq!(workbench(&["graph", "glued:nodes=7", "--svg"], 0), picture);
    assert_holds(&workbench(&["graph", "bcode:n=6"], 2), &["more than two fragments"]);
}
