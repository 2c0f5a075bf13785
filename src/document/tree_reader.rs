//! A deserializer for a JSON tree that notes under which keys an error lies.
//!
//! serde_json with serde_path_to_error does the same, but makes several times as much code for each type.

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error as _, Expected, MapAccess, SeqAccess, Unexpected,
    VariantAccess, Visitor,
};
use serde_json::{Error, Value};
use std::cell::RefCell;

/// The keys that lead to an error, from the innermost to the outermost.
pub(super) type FailedKeys = RefCell<Vec<String>>;

/// With `STRICT`, a list is refused in place of a table. serde would fill the fields by position, and the
/// checks that find secrets and file names by their keys would then miss them.
#[derive(Clone, Copy)]
pub(super) struct TreeReader<'a, const STRICT: bool>(pub(super) &'a Value, pub(super) &'a FailedKeys);

fn wrong_type(found: &Value, wanted: &dyn Expected) -> Error {
    let found = match found {
        Value::Null => Unexpected::Unit,
        Value::Bool(flag) => Unexpected::Bool(*flag),
        Value::Number(number) => match (number.as_u64(), number.as_i64()) {
            (Some(whole), _) => Unexpected::Unsigned(whole),
            (_, Some(whole)) => Unexpected::Signed(whole),
            _ => Unexpected::Float(number.as_f64().unwrap_or_default()),
        },
        Value::String(text) => Unexpected::Str(text),
        Value::Array(_) => Unexpected::Seq,
        Value::Object(_) => Unexpected::Map,
    };
    Error::invalid_type(found, wanted)
}

impl<'de, const STRICT: bool> Deserializer<'de> for TreeReader<'de, STRICT> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            Value::Null => visitor.visit_unit(),
            Value::Bool(flag) => visitor.visit_bool(*flag),
            Value::Number(number) => number.deserialize_any(visitor),
            Value::String(text) => visitor.visit_borrowed_str(text),
            Value::Array(_) => self.deserialize_seq(visitor),
            Value::Object(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Value::Array(all) = self.0 else { return Err(wrong_type(self.0, &visitor)) };
        let mut items = Items::<STRICT>(all.iter(), self.1);
        let list = visitor.visit_seq(&mut items)?;
        if items.0.len() > 0 {
            Err(Error::invalid_length(all.len(), &"fewer elements in array"))
        } else {
            Ok(list)
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Value::Object(keys) = self.0 else { return Err(wrong_type(self.0, &visitor)) };
        visitor.visit_map(Entries::<STRICT> {
            rest: keys.iter(),
            present: ("", &Value::Null),
            failed: self.1,
        })
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Error> {
        if !STRICT && self.0.is_array() {
            self.deserialize_seq(visitor)
        } else {
            self.deserialize_map(visitor)
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Error> {
        let (name, content) = variant(self.0)?;
        visitor.visit_enum(Variant(name, TreeReader::<STRICT>(content, self.1)))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct tuple tuple_struct identifier ignored_any
    }
}

/// A variant is its name, or a table with its name as the only key.
fn variant(value: &Value) -> Result<(&str, &Value), Error> {
    match value {
        Value::String(name) => Ok((name, &Value::Null)),
        Value::Object(keys) => {
            let only = keys.iter().next().filter(|_| keys.len() == 1).map(|(name, it)| (name.as_str(), it));
            only.ok_or_else(|| Error::invalid_value(Unexpected::Map, &"map with a single key"))
        }
        other => Err(wrong_type(other, &"string or map")),
    }
}

struct Items<'a, const STRICT: bool>(std::slice::Iter<'a, Value>, &'a FailedKeys);

impl<'de, const STRICT: bool> SeqAccess<'de> for Items<'de, STRICT> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        self.0.next().map(|item| seed.deserialize(TreeReader::<STRICT>(item, self.1))).transpose()
    }
}

struct Entries<'a, const STRICT: bool> {
    rest: serde_json::map::Iter<'a>,
    present: (&'a str, &'a Value),
    failed: &'a FailedKeys,
}

impl<const STRICT: bool> Entries<'_, STRICT> {
    #[cold]
    fn note(&self, error: Error) -> Error {
        self.failed.borrow_mut().push(self.present.0.to_owned());
        error
    }
}

impl<'de, const STRICT: bool> MapAccess<'de> for Entries<'de, STRICT> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Error> {
        let Some((key, value)) = self.rest.next() else { return Ok(None) };
        self.present = (key, value);
        seed.deserialize(Key(key)).map(Some).map_err(|error| self.note(error))
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value, Error> {
        seed.deserialize(TreeReader::<STRICT>(self.present.1, self.failed)).map_err(|error| self.note(error))
    }
}

/// A key of a table. It may stand for a number, as the codes of events do.
struct Key<'a>(&'a str);

macro_rules! as_number {
    ($($method:ident)+) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.0.parse() {
                Ok(number) => visitor.visit_i64(number),
                Err(_) => visitor.visit_borrowed_str(self.0),
            }
        }
    )+};
}

impl<'de> Deserializer<'de> for Key<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_borrowed_str(self.0)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Error> {
        visitor.visit_enum(serde::de::value::BorrowedStrDeserializer::new(self.0))
    }

    as_number! { deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 }
    as_number! { deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 }

    serde::forward_to_deserialize_any! {
        bool i128 u128 f32 f64 char str string bytes byte_buf option unit unit_struct seq tuple tuple_struct map
        struct identifier ignored_any
    }
}

struct Variant<'a, const STRICT: bool>(&'a str, TreeReader<'a, STRICT>);

impl<'de, const STRICT: bool> EnumAccess<'de> for Variant<'de, STRICT> {
    type Error = Error;
    type Variant = TreeReader<'de, STRICT>;

    fn variant_seed<N: DeserializeSeed<'de>>(self, seed: N) -> Result<(N::Value, Self::Variant), Error> {
        Ok((seed.deserialize(Key(self.0))?, self.1))
    }
}

impl<'de, const STRICT: bool> VariantAccess<'de> for TreeReader<'de, STRICT> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        if self.0.is_null() { Ok(()) } else { Err(wrong_type(self.0, &"unit")) }
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.deserialize_map(visitor)
    }
}
