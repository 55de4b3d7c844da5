//! LIKE, in time linear in the text.
//!
//! A pattern is cut at each `%`. Its first and last pieces are tied to the ends of the text, and each piece between
//! them takes the leftmost place that it fits, which never rules out a match. So nothing backtracks.

use crate::error::{Code, Result, excerpt};

/// A character, or None for `_`.
type Piece = Vec<Option<char>>;

pub struct Pattern {
    first: Piece,
    middle: Vec<Search>,
    /// None when the pattern has no `%`.
    last: Option<Piece>,
}

/// How to find a piece that may lie anywhere.
enum Search {
    Literal(String),
    /// Skips this many characters. A `_` next to a `%` means the same on either side of it.
    Skip(usize),
    /// The shift-and method: bit N of a character's mask says that it fits at position N of the piece.
    Masked {
        masks: Vec<(char, u128)>,
        any: u128,
        length: usize,
    },
}

impl Pattern {
    pub fn new(pattern: &str, escape: Option<&str>) -> Result<Self> {
        let mut pieces = pieces(pattern, escape.map(single_character).transpose()?)?.into_iter();
        let (first, last) = (pieces.next().unwrap_or_default(), pieces.next_back());
        let mut middle = Vec::new();
        for piece in pieces {
            let leading = piece.iter().take_while(|place| place.is_none()).count();
            let trailing = piece[leading..].iter().rev().take_while(|place| place.is_none()).count();
            let core = &piece[leading..piece.len() - trailing];
            middle.extend((leading > 0).then_some(Search::Skip(leading)));
            middle.extend((!core.is_empty()).then(|| Search::new(core)).transpose()?);
            middle.extend((trailing > 0).then_some(Search::Skip(trailing)));
        }
        Ok(Self { first, middle, last })
    }

    pub fn matches(&self, text: &str) -> bool {
        let fits = |place: &Option<char>, found: Option<char>| found.is_some() && (place.is_none() || *place == found);
        let mut characters = text.chars();
        if !self.first.iter().all(|place| fits(place, characters.next())) {
            return false;
        }
        let Some(last) = &self.last else { return characters.next().is_none() };
        last.iter().rev().all(|place| fits(place, characters.next_back()))
            && self.middle.iter().try_fold(characters.as_str(), |rest, search| search.after(rest)).is_some()
    }
}

fn single_character(escape: &str) -> Result<char> {
    escape
        .parse()
        .map_err(|_| Code::LikeInvalidInputs.because(format!("ESCAPE {} is not one character.", excerpt(escape))))
}

fn pieces(pattern: &str, escape: Option<char>) -> Result<Vec<Piece>> {
    let (mut pieces, mut piece) = (Vec::new(), Piece::new());
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => match characters.next() {
                Some(escaped) if matches!(escaped, '%' | '_') || escaped == character => piece.push(Some(escaped)),
                _ => {
                    let message = format!("In {}, {character:?} must come before %, _ or itself.", excerpt(pattern));
                    return Err(Code::EvaluatorLikePatternInvalidEscapeSequence.because(message));
                }
            },
            '%' => pieces.push(std::mem::take(&mut piece)),
            '_' => piece.push(None),
            _ => piece.push(Some(character)),
        }
    }
    pieces.push(piece);
    Ok(pieces)
}

impl Search {
    fn new(piece: &[Option<char>]) -> Result<Self> {
        if let Some(literal) = piece.iter().copied().collect() {
            return Ok(Self::Literal(literal));
        }
        if piece.len() > u128::BITS as usize {
            let message = "Between two %, a part of a LIKE pattern that has _ inside it is limited to 128 characters.";
            return Err(Code::LikeInvalidInputs.because(message));
        }
        let (mut masks, mut any) = (Vec::<(char, u128)>::new(), 0);
        for (position, place) in piece.iter().enumerate() {
            match place.map(|character| (character, masks.binary_search_by_key(&character, |entry| entry.0))) {
                None => any |= 1 << position,
                Some((_, Ok(index))) => masks[index].1 |= 1 << position,
                Some((character, Err(index))) => masks.insert(index, (character, 1 << position)),
            }
        }
        Ok(Self::Masked { masks, any, length: piece.len() })
    }

    /// What follows the first match.
    fn after<'a>(&self, text: &'a str) -> Option<&'a str> {
        let mut characters = text.chars();
        match self {
            Self::Literal(literal) => return text.split_once(literal.as_str()).map(|(_, after)| after),
            Self::Skip(count) => _ = characters.nth(count - 1)?,
            Self::Masked { masks, any, length } => {
                let mut alive = 0_u128;
                while alive >> (length - 1) == 0 {
                    let character = characters.next()?;
                    let own = masks.binary_search_by_key(&character, |entry| entry.0).map_or(0, |index| masks[index].1);
                    alive = (alive << 1 | 1) & (own | any);
                }
            }
        }
        Some(characters.as_str())
    }
}
