//! A Parquet file's columns: what their values mean, and which one a path in the query names.

use super::{
    damaged,
    thrift::{Decoder, Struct},
};
use crate::{
    columns::Columns,
    error::{Code, Result, excerpt},
    sql::PathStep,
};
use parquet::{
    basic::{Repetition, Type as Physical},
    schema::types::{SchemaDescPtr, SchemaDescriptor, Type},
};
use std::{collections::HashMap, sync::Arc};

const MAX_NODES: u64 = 50_000;
const MAX_DEPTH: usize = 32;
/// The `parquet` crate keeps each leaf's whole path.
const MAX_PATH_BYTES: usize = 16 << 20;

// In the order of their numbers in the format.
const PHYSICAL_TYPES: [Physical; 8] = [
    Physical::BOOLEAN,
    Physical::INT32,
    Physical::INT64,
    Physical::INT96,
    Physical::FLOAT,
    Physical::DOUBLE,
    Physical::BYTE_ARRAY,
    Physical::FIXED_LEN_BYTE_ARRAY,
];
const REPETITIONS: [Repetition; 3] = [Repetition::REQUIRED, Repetition::OPTIONAL, Repetition::REPEATED];

/// How to read a column's physical values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Meaning {
    /// A boolean, a signed integer, a float, a string, or an INT96 timestamp.
    Plain,
    Unsigned,
    Decimal {
        scale: i32,
    },
    Date,
    Timestamp {
        fraction_digits: u8,
    },
}

#[derive(Clone)]
pub struct Leaf {
    /// Among the columns of a row group.
    pub index: usize,
    pub name: String,
    pub meaning: Meaning,
}

struct Node {
    name: String,
    /// Or the name of a type that cannot be read.
    meaning: Result<Meaning, &'static str>,
    leaf_index: Option<usize>,
    children: Vec<usize>,
}

#[derive(Default)]
pub struct Schema {
    /// The root comes first.
    nodes: Vec<Node>,
    leaves: usize,
    path_bytes: usize,
}

impl Schema {
    /// Also gives the physical layout, for the `parquet` crate.
    pub fn read(footer: &[u8]) -> Result<(Self, SchemaDescPtr)> {
        const SCHEMA_FIELD: i64 = 2;
        let (mut schema, mut decoder) = (Self::default(), Decoder(footer));
        let root = decoder.enter_list(SCHEMA_FIELD).ok().and_then(|count| schema.node(&mut decoder, count, 0, 0));
        let root =
            root.filter(Type::is_group).ok_or_else(|| damaged("its schema is invalid, too large or too deep"))?;
        Ok((schema, Arc::new(SchemaDescriptor::new(Arc::new(root)))))
    }

    fn node(&mut self, decoder: &mut Decoder<'_>, count: u64, depth: usize, path_bytes: usize) -> Option<Type> {
        let element = decoder.flat_struct().ok()?;
        let name = str::from_utf8(element.binary(4)?).ok()?;
        let (position, path_bytes) = (self.nodes.len(), path_bytes + name.len() + size_of::<String>());
        self.path_bytes += path_bytes;
        if position as u64 >= count.min(MAX_NODES) || depth > MAX_DEPTH || self.path_bytes > MAX_PATH_BYTES {
            return None;
        }
        let repetition = if depth == 0 { Repetition::REQUIRED } else { *REPETITIONS.get(element.int::<usize>(3)?)? };
        let meaning = if repetition == Repetition::REPEATED { Err("LIST") } else { meaning(&element) };
        self.nodes.push(Node { name: name.into(), meaning, leaf_index: None, children: Vec::new() });
        let children = element.int::<usize>(5).unwrap_or(0);
        if let Some(physical) = element.int::<usize>(1).filter(|_| children == 0) {
            self.nodes[position].leaf_index = Some(self.leaves);
            self.leaves += 1;
            let leaf = Type::primitive_type_builder(name, *PHYSICAL_TYPES.get(physical)?).with_repetition(repetition);
            return leaf.with_length(element.int(2).unwrap_or(-1)).build().ok();
        }
        let mut fields = Vec::new();
        for _ in 0..children {
            let child = self.nodes.len();
            self.nodes[position].children.push(child);
            fields.push(Arc::new(self.node(decoder, count, depth + 1, path_bytes)?));
        }
        let group = Type::group_type_builder(name).with_fields(fields);
        if depth == 0 { group } else { group.with_repetition(repetition) }.build().ok()
    }

    /// For `SELECT *`.
    pub fn top_level(&self) -> Result<Vec<Leaf>> {
        self.nodes[0].children.iter().map(|&child| self.nodes[child].leaf()).collect()
    }

    pub fn resolve(&self, paths: &[Vec<PathStep>]) -> Result<Vec<Leaf>> {
        let mut groups = HashMap::new();
        let mut child = |parent: usize, step: &PathStep| {
            let node = &self.nodes[parent];
            node.check_type()?;
            let PathStep::Name(name) = step else {
                return Err(Code::InvalidKeyPath.because(format!("The column {} is not a list.", excerpt(&node.name))));
            };
            let names = node.children.iter().map(|&child| self.nodes[child].name.as_str());
            let columns = groups.entry(parent).or_insert_with(|| Columns::new(names));
            let index = columns.find(name)?.or_else(|| name.position()?.checked_sub(1));
            index.and_then(|index| node.children.get(index).copied()).ok_or_else(|| {
                let message = format!("There is no column {name} among [{}].", columns.listing());
                Code::EvaluatorBindingDoesNotExist.because(message)
            })
        };
        paths.iter().map(|path| self.nodes[path.iter().try_fold(0, &mut child)?].leaf()).collect()
    }
}

impl Node {
    fn check_type(&self) -> Result<Meaning> {
        self.meaning.map_err(|kind| self.refusal(kind, "Select other columns"))
    }

    fn leaf(&self) -> Result<Leaf> {
        let meaning = self.check_type()?;
        let index = self.leaf_index.ok_or_else(|| self.refusal("STRUCT", "Select its fields one by one"))?;
        Ok(Leaf { index, name: self.name.clone(), meaning })
    }

    fn refusal(&self, kind: &str, advice: &str) -> crate::SelectError {
        let message =
            format!("The column {} has the type {kind}, which is not supported. {advice}.", excerpt(&self.name));
        Code::UnsupportedParquetType.because(message)
    }
}

/// By the element's logical type, or else by the converted type of older writers. The numbers are the format's.
fn meaning(element: &Struct<'_>) -> Result<Meaning, &'static str> {
    let Some((logical, details)) = element.nested(10).and_then(Struct::variant) else {
        return match element.int::<i32>(6) {
            None | Some(0 | 4 | 15..=19) => Ok(Meaning::Plain),
            Some(1 | 2) => Err("MAP"),
            Some(3) => Err("LIST"),
            Some(5) => Ok(Meaning::Decimal { scale: element.int(7).unwrap_or(0) }),
            Some(6) => Ok(Meaning::Date),
            Some(7 | 8) => Err("TIME"),
            Some(9) => Ok(Meaning::Timestamp { fraction_digits: 3 }),
            Some(10) => Ok(Meaning::Timestamp { fraction_digits: 6 }),
            Some(11..=14) => Ok(Meaning::Unsigned),
            Some(20) => Err("BSON"),
            Some(21) => Err("INTERVAL"),
            Some(_) => Err("UNKNOWN"),
        };
    };
    match logical {
        // STRING, ENUM, a column of only NULLs, and JSON.
        1 | 4 | 11 | 12 => Ok(Meaning::Plain),
        2 => Err("MAP"),
        3 => Err("LIST"),
        5 => details.int(1).map(|scale| Meaning::Decimal { scale }).ok_or("DECIMAL with no scale"),
        6 => Ok(Meaning::Date),
        7 => Err("TIME"),
        8 => match details.nested(2).and_then(Struct::variant) {
            Some((unit @ 1..=3, _)) => Ok(Meaning::Timestamp { fraction_digits: unit as u8 * 3 }),
            _ => Err("TIMESTAMP in an unknown unit"),
        },
        10 if details.int(2) == Some(0) => Ok(Meaning::Unsigned),
        10 => Ok(Meaning::Plain),
        13 => Err("BSON"),
        14 => Err("UUID"),
        15 => Err("FLOAT16"),
        16 => Err("VARIANT"),
        17 => Err("GEOMETRY"),
        18 => Err("GEOGRAPHY"),
        _ => Err("UNKNOWN"),
    }
}
