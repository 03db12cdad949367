//! A table drawn as SVG: a small bar chart for each row, with a mark at the aim.
//!
//! The picture has no background, and every colour is a middle tone, so it suits light and dark pages.

use crate::table::{Row, SUBJECT, Table, rounded};

const INK: &str = "#757d88";
const MISS: &str = "#d9534f";
/// One for each contender. They differ in more than red and green.
const COLOURS: [&str; 3] = ["#2f81f7", "#c98a1b", "#8b949e"];

const MARGIN: f64 = 12.0;
const HEADER_HEIGHT: f64 = 78.0;
const PANEL_WIDTH: f64 = 440.0;
const PANEL_HEIGHT: f64 = 76.0;
const LONGEST_BAR: f64 = 230.0;
/// From the top of one bar to the top of the next.
const BAR_PITCH: f64 = 14.0;

/// The elements of a picture, in the order in which they are drawn.
#[derive(Default)]
struct Canvas(Vec<String>);

impl Canvas {
    fn text(&mut self, (x, y): (f64, f64), style: &str, text: &str) {
        let text = text.replace('`', "").replace('&', "&amp;").replace('<', "&lt;");
        self.0.push(format!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{text}</text>"#));
    }

    fn bar(&mut self, (x, y): (f64, f64), length: f64, colour: &str) {
        let size = format!(r#"width="{:.1}" height="11""#, length.max(1.0));
        self.0.push(format!(r#"<rect x="{x:.1}" y="{y:.1}" {size} rx="2" fill="{colour}"/>"#));
    }

    /// A small triangle that points down at this place.
    fn mark(&mut self, (x, y): (f64, f64)) {
        self.0.push(format!(r#"<path d="M{x:.1} {y:.1}l-4.5 -7h9z"/>"#));
    }

    fn legend(&mut self, y: f64, contenders: &[&str]) {
        let mut x = MARGIN;
        for (name, colour) in contenders.iter().zip(COLOURS) {
            self.bar((x, y - 10.0), 18.0, colour);
            self.text((x + 24.0, y), "", name);
            x += 90.0;
        }
        self.mark((x + 9.0, y - 1.0));
        self.text(
            (x + 20.0, y),
            "",
            "aim. Longer is better, unless the aim says \"at most\". Misses are in red.",
        );
    }

    /// Each panel has a scale of its own, since the rows have different units.
    fn panel(&mut self, (x, y): (f64, f64), table: &Table, row: &Row) {
        let figures = table.contenders().into_iter().map(|name| table.figure((name, row.name)));
        let bars: Vec<_> =
            figures.zip(COLOURS).filter_map(|(it, colour)| Some((it?, colour))).collect();
        let goal = table.goal(row);
        let largest =
            bars.iter().map(|&(figure, _)| figure).chain(goal).fold(f64::EPSILON, f64::max);
        let length = |figure: f64| figure / largest * LONGEST_BAR;

        self.text((x, y), r#"font-weight="600""#, row.label);
        let top = y + 12.0;
        for (place, &(figure, colour)) in bars.iter().enumerate() {
            let y = top + place as f64 * BAR_PITCH;
            self.bar((x, y), length(figure), colour);
            self.text((x + length(figure) + 5.0, y + 10.0), r#"font-size="11""#, &rounded(figure));
        }
        if let Some(goal) = goal {
            self.mark((x + length(goal), top));
        }

        let (reached, aim) = table.verdict(row);
        let right = x + LONGEST_BAR + 52.0;
        let colour = if table.is_missed(row) { MISS } else { INK };
        self.text((right, top + 10.0), &format!(r#"fill="{colour}""#), &reached);
        if !aim.is_empty() {
            self.text((right, top + 25.0), &format!(r#"fill="{colour}""#), &format!("aim: {aim}"));
        }
    }
}

/// Draws the rows that peelfs has a figure for, down two columns.
pub fn draw(table: &Table, title: &str, subtitle: &str) -> String {
    let is_measured = |row: &&Row| table.figure((SUBJECT, row.name)).is_some();
    let rows: Vec<_> = table.rows().filter(is_measured).collect();
    let per_column = rows.len().div_ceil(2);

    let mut canvas = Canvas::default();
    canvas.text((MARGIN, 24.0), r#"font-size="17" font-weight="600""#, title);
    canvas.text((MARGIN, 44.0), "", subtitle);
    canvas.legend(66.0, &table.contenders());
    for (place, row) in rows.into_iter().enumerate() {
        let x = MARGIN + (place / per_column) as f64 * PANEL_WIDTH;
        let y = HEADER_HEIGHT + 22.0 + (place % per_column) as f64 * PANEL_HEIGHT;
        canvas.panel((x, y), table, row);
    }

    let width = MARGIN + 2.0 * PANEL_WIDTH;
    let height = HEADER_HEIGHT + MARGIN + per_column as f64 * PANEL_HEIGHT;
    let size = format!(r#"width="{width}" height="{height}" viewBox="0 0 {width} {height}""#);
    let style =
        format!(r#"font-family="Helvetica, Arial, sans-serif" font-size="13" fill="{INK}""#);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" {size} {style}>\n\
         <title>{title}</title>\n{}\n</svg>\n",
        canvas.0.join("\n")
    )
}
