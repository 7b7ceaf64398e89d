//! One experiment's part of the page.

use crate::Plot;

/// Markdown, built from the top down.
#[derive(Default)]
pub struct Section {
    pub(crate) name: &'static str,
    pub(crate) text: String,
    /// Each file's name, and its contents.
    pub(crate) plots: Vec<(String, String)>,
    /// The techniques that did not beat themselves switched off.
    pub(crate) losers: Vec<String>,
    /// It lacks figures that need a real node, so a section that has them is left alone.
    pub(crate) is_partial: bool,
    /// The heading of the table that is being added to.
    open_table: String,
}

fn line(cells: impl IntoIterator<Item = impl ToString>) -> String {
    cells.into_iter().map(|cell| format!("| {} ", cell.to_string())).collect::<String>() + "|\n"
}

impl Section {
    pub(crate) fn new(name: &'static str) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn heading(&mut self, title: &str) {
        self.paragraph(&format!("## {title}"));
    }

    /// The indentation of its lines is dropped.
    pub fn paragraph(&mut self, text: &str) {
        self.open_table.clear();
        self.text += "\n";
        self.text.extend(text.trim().lines().flat_map(|line| [line.trim(), "\n"]));
    }

    /// Adds a row to the table with these columns, which it starts unless that was the last thing.
    pub fn row(&mut self, columns: &[&str], cells: impl IntoIterator<Item = impl ToString>) {
        let heading = line(columns);
        if self.open_table != heading {
            self.text += &format!("\n{heading}{}|\n", "|---".repeat(columns.len()));
            self.open_table = heading;
        }
        self.text += &line(cells);
    }

    /// The paper's figure beside ours. Explain a miss in a paragraph after the last of these.
    pub fn compare(&mut self, what: &str, paper: &str, ours: &str, meets_aim: bool) {
        let verdict = if meets_aim { "met" } else { "**missed**" };
        self.row(&["Figure", "The paper", "Leap", "Aim"], [what, paper, ours, verdict]);
    }

    /// A technique against the same code without it. The run fails unless it wins.
    pub fn technique(&mut self, name: &str, measure: &str, [off, on]: [String; 2], wins: bool) {
        if !wins {
            self.losers.push(name.into());
        }
        let verdict = if wins { "yes" } else { "**no**" };
        let columns = ["Technique", "Measure", "Off", "On", "Better"];
        self.row(&columns, [name, measure, &off, &on, verdict]);
    }

    pub fn plot(&mut self, plot: &Plot) {
        let file = format!("{}-{}.svg", self.name, self.plots.len() + 1);
        self.paragraph(&format!("![{}](papers/{file})", plot.title));
        self.plots.push((file, plot.to_svg()));
    }
}
