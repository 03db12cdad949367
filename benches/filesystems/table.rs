//! A table of figures: its rows and their aims, which of them were asked for, and the medians.

use std::collections::BTreeMap;
use std::fmt;

use crate::machine::median;

/// The filesystem that the aims are for.
pub const SUBJECT: &str = "peelfs";

pub struct Row {
    /// The word that selects the row on the command line.
    pub name: &'static str,
    pub label: &'static str,
    pub aim: Aim,
}

pub const fn row(name: &'static str, label: &'static str, aim: Aim) -> Row {
    Row { name, label, aim }
}

/// One figure of a table, named by its contender and its row.
pub type Cell = (&'static str, &'static str);

#[derive(Clone, Copy)]
pub enum Aim {
    None,
    /// No aim is set, but the ratio to this figure is shown.
    Beside(Cell),
    /// At least this multiple of another figure.
    Times(f64, Cell),
    AtMost(f64),
}

impl Aim {
    pub fn reference(self) -> Option<Cell> {
        match self {
            Aim::Beside(cell) | Aim::Times(_, cell) => Some(cell),
            Aim::None | Aim::AtMost(_) => None,
        }
    }
}

pub struct Table {
    rows: Vec<&'static Row>,
    contenders: Vec<&'static str>,
    /// One figure from each round.
    figures: BTreeMap<Cell, Vec<f64>>,
}

/// The items that the words name, or all of them if the words name none.
fn chosen<T: Copy>(items: &[T], is_named: impl Fn(T) -> bool) -> Vec<T> {
    let named: Vec<_> = items.iter().copied().filter(|&item| is_named(item)).collect();
    if named.is_empty() { items.to_vec() } else { named }
}

/// How often to measure, which the environment may override.
pub fn rounds(default: usize) -> usize {
    let count = |text: String| text.parse().expect("PEELFS_BENCH_ROUNDS must be a count");
    std::env::var("PEELFS_BENCH_ROUNDS").map_or(default, count)
}

/// A figure with no more decimals than matter.
pub fn rounded(figure: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&limit| figure < limit).count();
    format!("{figure:.decimals$}")
}

impl Table {
    /// An empty table of the contenders and rows that the words name.
    pub fn select(
        contenders: &[&'static str],
        rows: &'static [Row],
        words: &[&str],
    ) -> Result<Self, String> {
        let names: Vec<_> = rows.iter().map(|row| row.name).collect();
        let is_known = |word| contenders.contains(word) || names.contains(word);
        if let Some(word) = words.iter().find(|&word| !is_known(word)) {
            let (contenders, names) = (contenders.join(" "), names.join(" "));
            return Err(format!(
                "{word:?} is neither a filesystem ({contenders}) nor a row ({names})"
            ));
        }

        Ok(Self {
            rows: chosen(&Vec::from_iter(rows), |row| words.contains(&row.name)),
            contenders: chosen(contenders, |name| words.contains(&name)),
            figures: BTreeMap::new(),
        })
    }

    pub fn contenders(&self) -> Vec<&'static str> {
        self.contenders.clone()
    }

    pub fn rows(&self) -> impl Iterator<Item = &'static Row> {
        self.rows.iter().copied()
    }

    /// Whether any of these rows was asked for, or is what the aim of such a row refers to.
    pub fn wants(&self, contender: &'static str, names: &[&'static str]) -> bool {
        let needs =
            |row: &Row, name| row.name == name || row.aim.reference() == Some((contender, name));
        self.rows.iter().any(|row| names.iter().any(|&name| needs(row, name)))
    }

    /// Adds one round's figure, and shows it as progress.
    pub fn record(&mut self, cell: Cell, figure: f64) {
        eprintln!("{} {}: {}", cell.0, cell.1, rounded(figure));
        self.figures.entry(cell).or_default().push(figure);
    }

    pub fn figure(&self, cell: Cell) -> Option<f64> {
        self.figures.get(&cell).cloned().map(median)
    }

    /// The subject's figure, as a multiple of the one that the row's aim refers to.
    fn ratio(&self, row: &Row) -> Option<f64> {
        Some(self.figure((SUBJECT, row.name))? / self.figure(row.aim.reference()?)?)
    }

    /// The figure that would just meet the row's aim.
    pub fn goal(&self, row: &Row) -> Option<f64> {
        match row.aim {
            Aim::Times(least, cell) => Some(least * self.figure(cell)?),
            Aim::AtMost(most) => Some(most),
            Aim::None | Aim::Beside(_) => None,
        }
    }

    pub fn is_missed(&self, row: &Row) -> bool {
        match row.aim {
            Aim::Times(least, _) => self.ratio(row).is_some_and(|ratio| ratio < least),
            Aim::AtMost(most) => self.figure((SUBJECT, row.name)).is_some_and(|it| it > most),
            Aim::None | Aim::Beside(_) => false,
        }
    }

    /// What the subject reaches and what it aims for, in words. Either may be empty.
    pub fn verdict(&self, row: &Row) -> (String, String) {
        let times = |(contender, name): Cell| match name == row.name {
            true => format!("× {contender}"),
            false => format!("× {contender}'s {name}"),
        };
        let reached = match row.aim {
            Aim::None => None,
            Aim::AtMost(_) => self.figure((SUBJECT, row.name)).map(rounded),
            Aim::Beside(cell) | Aim::Times(_, cell) => {
                self.ratio(row).map(|ratio| format!("{ratio:.2}{}", times(cell)))
            }
        };
        let aim = match row.aim {
            Aim::None | Aim::Beside(_) => String::new(),
            Aim::AtMost(most) => format!("at most {most}"),
            Aim::Times(least, _) if reached.is_some() => format!("{least}×"),
            Aim::Times(least, cell) => format!("{least}{}", times(cell)),
        };
        (reached.unwrap_or_default(), aim)
    }
}

/// The table in Markdown, with misses in bold.
impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "| work | {} | {SUBJECT} reaches | aim |", self.contenders.join(" | "))?;
        writeln!(out, "|---|{}---|---|", "--:|".repeat(self.contenders.len()))?;
        for row in &self.rows {
            write!(out, "| {} |", row.label)?;
            for &contender in &self.contenders {
                let figure = self.figure((contender, row.name));
                write!(out, " {} |", figure.map(rounded).unwrap_or_default())?;
            }
            let (reached, aim) = self.verdict(row);
            let bold = if self.is_missed(row) { "**" } else { "" };
            writeln!(out, " {bold}{reached}{bold} | {aim} |")?;
        }
        Ok(())
    }
}
