//! Writes a graph as DOT, SVG or TOML.

use std::collections::HashMap;
use std::f64::consts::TAU;

use super::Graph;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const PALETTE: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];

/// Sizes in the picture, in pixels.
const NODE_RADIUS: f64 = 19.0;
const MARGIN: f64 = 40.0;
const LEGEND_WIDTH: f64 = 150.0;
const LINE_HEIGHT: f64 = 24.0;

impl Graph {
    /// The graph for Graphviz. An edge is labelled with its column.
    pub fn dot(&self) -> String {
        let quote = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"");
        let mut lines = vec![
            format!("graph \"{}\" {{", quote(&self.name)),
            format!("  label=\"{}\";", quote(&self.caption())),
            "  layout=circo;".to_owned(),
            "  node [shape=circle];".to_owned(),
            format!("  v{} [style=filled, tooltip=\"zero\"];", self.nodes),
        ];
        lines.extend(self.edges().map(|(color, a, b)| {
            let (a, b, ink, column) = (a + 1, b + 1, ink(color), color + 1);
            format!("  v{a} -- v{b} [color=\"{ink}\", label={column}];")
        }));
        lines.join("\n") + "\n}\n"
    }

    /// The graph as a code file, which [`Code::from_spec`](crate::code::Code::from_spec) reads
    /// back as the same code.
    pub fn toml(&self) -> String {
        let mut text = format!("# {}\ntolerate = {}\n", self.caption(), self.tolerate);
        text += "colors = [\n";
        for edges in &self.colors {
            let edges: Vec<_> = edges.iter().map(|(a, b)| [a + 1, b + 1]).collect();
            text += &format!("  {edges:?},\n");
        }
        text + "]\n"
    }

    /// The graph as a picture, with its nodes on a circle and the zero node shaded.
    pub fn svg(&self) -> String {
        let radius = (self.nodes as f64 * 3.0 * NODE_RADIUS / TAU).max(150.0);
        let side = 2.0 * (radius + MARGIN);
        let caption = self.caption();
        let width = (side + LEGEND_WIDTH).max(caption.chars().count() as f64 * 8.5);
        let legend = self.colors.len() as f64 * LINE_HEIGHT + MARGIN;
        let height = side.max(legend) + LINE_HEIGHT;
        let caption = caption.replace('&', "&amp;").replace('<', "&lt;");
        let caption = caption.replace('>', "&gt;");
        let place = |node: usize| {
            let (sin, cos) = (TAU * node as f64 / self.nodes as f64).sin_cos();
            (side / 2.0 + radius * sin, side / 2.0 - radius * cos)
        };

        let mut lines = vec![
            format!(
                "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width:.0}\" \
                 height=\"{height:.0}\" viewBox=\"0 0 {width:.0} {height:.0}\" \
                 font-family=\"sans-serif\" font-size=\"14\" text-anchor=\"middle\">"
            ),
            format!("<title>{caption}</title>"),
            format!(r#"<rect width="{width:.0}" height="{height:.0}" fill="white"/>"#),
        ];
        let mut parallel = HashMap::new();
        for (color, a, b) in self.edges() {
            let earlier: &mut u32 = parallel.entry((a, b)).or_default();
            lines.push(curve(place(a), place(b), *earlier, color));
            *earlier += 1;
        }
        for node in 0..self.nodes {
            let (x, y) = place(node);
            let fill = if node + 1 == self.nodes { "#d0d0d0" } else { "white" };
            lines.push(format!(
                r#"<circle cx="{x:.0}" cy="{y:.0}" r="{NODE_RADIUS}" fill="{fill}" stroke="black"/>"#
            ));
            lines.push(label((x, y), &format!("v{}", node + 1)));
        }
        for color in 0..self.colors.len() {
            let y = MARGIN + color as f64 * LINE_HEIGHT;
            lines.push(curve((side, y), (side + 40.0, y), 0, color));
            lines.push(label((side + 85.0, y), &format!("column {}", color + 1)));
        }
        lines.push(label((width / 2.0, height - LINE_HEIGHT), &caption));
        lines.join("\n") + "\n</svg>\n"
    }

    fn caption(&self) -> String {
        let name = self.name.replace(char::is_control, " ");
        let (nodes, edges, colors) = (self.nodes, self.edges().count(), self.colors.len());
        let connected = match self.connectivity {
            Some(0) => "not connected".to_owned(),
            Some(colors) => format!("{colors}-colour connected"),
            None => "too large to find its colour connectivity".to_owned(),
        };
        format!("{name}: {nodes} nodes, {edges} edges, {colors} colours, {connected}")
    }

    fn edges(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let colors = self.colors.iter().enumerate();
        colors.flat_map(|(color, edges)| edges.iter().map(move |&(a, b)| (color, a, b)))
    }
}

fn ink(color: usize) -> &'static str {
    PALETTE[color % PALETTE.len()]
}

/// An edge. Each further one between the same nodes bows out further, to alternate sides.
/// When the palette starts over, the dashes change.
fn curve((x1, y1): (f64, f64), (x2, y2): (f64, f64), earlier: u32, color: usize) -> String {
    let side = if earlier.is_multiple_of(2) { 1.0 } else { -1.0 };
    let bow = side * f64::from(earlier.div_ceil(2)) * 20.0 / (x2 - x1).hypot(y2 - y1);
    let x = (x1 + x2) / 2.0 + bow * (y1 - y2);
    let y = (y1 + y2) / 2.0 + bow * (x2 - x1);
    let dashes = match color / PALETTE.len() {
        0 => String::new(),
        round => format!(r#" stroke-dasharray="{} 4""#, 3 * round),
    };
    format!(
        "<path d=\"M {x1:.0} {y1:.0} Q {x:.1} {y:.1} {x2:.0} {y2:.0}\" fill=\"none\" \
         stroke=\"{}\" stroke-width=\"3\"{dashes}/>",
        ink(color)
    )
}

fn label((x, y): (f64, f64), text: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{:.0}">{text}</text>"#, y + 5.0)
}
