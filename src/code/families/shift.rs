//! Zigzag-decodable codes: each parity is the XOR of the data columns, each shifted down by its
//! own number of rows. The ends that stick out are where peeling starts.

use super::assemble::assemble;
use crate::code::columns::Columns;
use crate::code::{Code, Error};

/// More rows make the parities' extra rows count for less, but make cells smaller.
const ROWS: usize = 64;

/// Small shifts that peel, found by search. A word is a parity, and its hex digits are the shifts
/// of the data columns. A line also serves fewer columns.
const SHIFTS: &[&str] = &[
    "100 001 010",
    "1100 0112 2020",
    "21020 00221 20102",
    "212000 003032 120320",
    "1300230 0003312 1231002",
    "33101000 01003314 10420140",
    "403431000 030240402 223000143",
    "2443210000 4013001345 0300525420",
    "10535240001 03003405015 11250004350",
    "001402455330 266040350403 050564003064",
    "6546300300400 0004004236525 5060131050064",
    "60065000513443 06775435001600 64300752470051",
    "765750230204030 000677005560044 701005424035607",
    "7657625000040020 0004571308682701 4780000826005417",
    "110 012 200 102",
    "22100 01202 02021 10220",
    "222000 031023 310230 103302",
    "3310100 0101330 1033010 0440042",
    "440130132 204401034 043014204 011435550",
    "55252004300 04055420015 10520254214 36401500664",
    "613665500040 560406030602 436020514615 000127376550",
    "7200020757465 0046771122067 4747103007624 5716367350100",
    "73700500603671 30042071056577 37270636420006 06306218857050",
    "852004801037075 000013547781837 368728000505801 782570687200410",
    "8302687405200064 9801400640878330 0987640199031203 0000012074346989",
];

pub fn shift(n: usize, t: usize) -> Result<Code, Error> {
    let k = n - t;
    let listed = listed_shifts(k, t);
    // The tests prove every listed shape. Any other is proved here.
    let proved = listed.is_some();
    let products = || (0..t).map(|j| (0..k).map(|i| i * j).collect()).collect();
    let data = |i| (0..ROWS).map(|row| vec![i * ROWS + row]).collect();
    let mut columns: Columns = (0..k).map(data).collect();
    columns.extend(listed.unwrap_or_else(products).iter().map(|s| parity(s)));
    let code = assemble(&format!("shift:n={n},t={t}"), t, columns)?;
    if !proved {
        code.check()?;
    }
    Ok(code)
}

fn listed_shifts(k: usize, t: usize) -> Option<Vec<Vec<usize>>> {
    let fits = |words: &Vec<&str>| words.len() == t && words[0].len() >= k;
    let mut lines = SHIFTS.iter().map(|line| line.split(' ').collect());
    let digits = |word: &str| {
        let digits = word[..k].chars().filter_map(|digit| digit.to_digit(16));
        digits.map(|shift| shift as usize).collect()
    };
    Some(lines.find(fits)?.into_iter().map(digits).collect())
}

fn parity(shifts: &[usize]) -> Vec<Vec<usize>> {
    let mut cells = vec![Vec::new(); ROWS + shifts.iter().max().unwrap_or(&0)];
    for (i, shift) in shifts.iter().enumerate() {
        for row in 0..ROWS {
            cells[row + shift].push(i * ROWS + row);
        }
    }
    // A line that was cut short may start below the top.
    cells.retain(|cell| !cell.is_empty());
    cells
}
