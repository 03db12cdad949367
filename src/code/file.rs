//! Reads a user's code, a table or a graph, from a TOML file.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use super::columns::{MAX_FRAGMENTS, Site, TableError, columns_of};
use super::{Cell, Code, Error};

const MAX_MIB: u64 = 4;

/// Columns of cells, or colours of edges, each with its place in the file.
type Grid<T> = Spanned<Vec<Spanned<Vec<Spanned<T>>>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    tolerate: Option<Spanned<i64>>,
    columns: Option<Grid<toml::Value>>,
    #[serde(alias = "colours")]
    colors: Option<Grid<toml::Value>>,
}

/// The bytes of the file at fault, if any are, and the cause.
type Mistake = (Option<Range<usize>>, String);

pub(super) fn load(path: &Path) -> Result<Code, Error> {
    let error = |line, cause| Error::File { path: path.to_owned(), line, cause };
    let text = read(path).map_err(|cause| error(None, cause))?;
    let name = format!("custom:{}", path.file_stem().unwrap_or_default().display());
    parse(&name, &text)
        .map_err(|(span, cause)| error(span.map(|span| line_index(&text, span.start) + 1), cause))
}

fn line_index(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&b| b == b'\n').count()
}

fn read(path: &Path) -> Result<String, String> {
    let (mut bytes, limit) = (Vec::new(), MAX_MIB << 20);
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the code file: {error}"))?;
    if bytes.len() as u64 > limit {
        return Err(format!("a code file is at most {MAX_MIB} MiB"));
    }
    crate::text::decode(&bytes)
}

fn parse(name: &str, text: &str) -> Result<Code, Mistake> {
    let document: Document =
        toml::from_str(text).map_err(|error| (error.span(), explain(text, &error)))?;
    let (grid, columns) = match (document.columns, document.colors) {
        (Some(grid), None) => {
            let columns = convert(&grid, fragments);
            (grid, columns)
        }
        (None, Some(grid)) => {
            let columns = convert(&grid, edge).and_then(|colors| columns_of(&colors));
            (grid, columns)
        }
        (Some(_), Some(colors)) => {
            let cause = "give either `columns` or `colors`, not both";
            return Err((Some(colors.span()), cause.into()));
        }
        (None, None) => {
            let cause = "the file has neither `columns` (a table) nor `colors` (a graph)";
            return Err((None, cause.into()));
        }
    };
    let Some(tolerate) = document.tolerate else {
        let cause = "add a line such as `tolerate = 2`, for the lost columns to survive";
        return Err((None, cause.into()));
    };
    let Ok(losses) = usize::try_from(*tolerate.get_ref()) else {
        return Err((Some(tolerate.span()), "`tolerate` must be 1 or more".into()));
    };
    let code = columns.and_then(|columns| Code::build(name, losses, columns));
    code.map_err(|TableError { site, cause }| {
        let span = match site {
            Site::Tolerance => tolerate.span(),
            Site::Table => grid.span(),
            Site::Column(column) => grid.get_ref()[column].span(),
            Site::Cell(Cell { column, row }) => grid.get_ref()[column].get_ref()[row].span(),
        };
        (Some(span), cause)
    })
}

/// The TOML parser's message in a user's words, with a hint at what a paste may have brought in.
fn explain(text: &str, error: &toml::de::Error) -> String {
    let cause = error
        .message()
        .replace("expected a sequence", "expected a list in [brackets]")
        .replace("expected i64", "expected a whole number");
    let at_fault = error.span().map(|span| line_index(text, span.start));
    let line = at_fault.and_then(|index| text.lines().nth(index));
    if line.is_some_and(|line| line.starts_with("```")) {
        return format!("{cause}; delete this line, which is the fence of a pasted block of code");
    }
    match line.and_then(|line| line.chars().find(|&c| "\u{a0}“”‘’".contains(c))) {
        Some('\u{a0}') => format!("{cause}; retype the no-break space on this line"),
        Some(_) => format!("{cause}; use straight quotes"),
        None => cause,
    }
}

fn convert<T>(
    grid: &Grid<toml::Value>,
    convert_cell: fn(&toml::Value) -> Result<T, String>,
) -> Result<Vec<Vec<T>>, TableError> {
    let mut columns = Vec::new();
    for (column, cells) in grid.get_ref().iter().enumerate() {
        let cells = cells.get_ref().iter().enumerate().map(|(row, cell)| {
            let error = |cause: String| TableError::in_cell(Cell { column, row }, &cause);
            convert_cell(cell.get_ref()).map_err(error)
        });
        columns.push(cells.collect::<Result<_, _>>()?);
    }
    Ok(columns)
}

/// A cell such as `"v1^v2"`, `"V1 + V2"` or `"v1 ⊕ v2"`.
fn fragments(cell: &toml::Value) -> Result<Vec<usize>, String> {
    let Some(text) = cell.as_str() else {
        return Err(format!("{cell} is not a cell; write it like \"v1^v2\""));
    };
    if text.trim().is_empty() {
        return Ok(Vec::new());
    }
    let fragment = |term: &str| {
        let digits = term.trim().strip_prefix(['v', 'V']).unwrap_or_default();
        match digits.trim_start().parse::<usize>() {
            Ok(0) => Err(format!("fragments count from v1, in \"{text}\"")),
            Ok(number) => Ok(number - 1),
            Err(_) => Err(format!(
                "cannot read \"{text}\"; join fragments v1 to v{MAX_FRAGMENTS} with ^, + or ⊕"
            )),
        }
    };
    text.split(['^', '+', '⊕']).map(fragment).collect()
}

/// An edge such as `[1, 2]`.
fn edge(edge: &toml::Value) -> Result<(usize, usize), String> {
    let node = |end: &toml::Value| usize::try_from(end.as_integer()?).ok()?.checked_sub(1);
    let ends = match edge.as_array().map(Vec::as_slice) {
        Some([a, b]) => node(a).zip(node(b)),
        _ => None,
    };
    ends.ok_or_else(|| format!("{edge} is not an edge; write two nodes, from 1, like [1, 2]"))
}
