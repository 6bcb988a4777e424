//! The server's order over BSON values, under the simple collation.

use bson::Bson;
use itertools::Itertools;
use std::borrow::Borrow;
use std::cmp::Ordering;

/// Values of different ranks never compare equal, and range operators do not cross ranks.
pub fn rank(value: &Bson) -> u8 {
    match value {
        Bson::MinKey => 0,
        Bson::Undefined => 1,
        Bson::Null => 2,
        Bson::Int32(_) | Bson::Int64(_) | Bson::Double(_) | Bson::Decimal128(_) => 3,
        Bson::String(_) | Bson::Symbol(_) => 4,
        Bson::Document(_) => 5,
        Bson::Array(_) => 6,
        Bson::Binary(_) => 7,
        Bson::ObjectId(_) => 8,
        Bson::Boolean(_) => 9,
        Bson::DateTime(_) => 10,
        Bson::Timestamp(_) => 11,
        Bson::RegularExpression(_) => 12,
        Bson::DbPointer(_) => 13,
        Bson::JavaScriptCode(_) => 14,
        Bson::JavaScriptCodeWithScope(_) => 15,
        Bson::MaxKey => 16,
    }
}

pub fn equal(a: &Bson, b: &Bson) -> bool {
    compare(a, b).is_eq()
}

/// Sorted values, for binary search.
pub struct ValueSet<'a>(Vec<&'a Bson>);

impl<'a> FromIterator<&'a Bson> for ValueSet<'a> {
    fn from_iter<I: IntoIterator<Item = &'a Bson>>(values: I) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(|a, b| compare(a, b));
        values.dedup_by(|a, b| equal(a, b));
        ValueSet(values)
    }
}

impl<'a> ValueSet<'a> {
    pub fn position(&self, value: &Bson) -> Option<usize> {
        self.0.binary_search_by(|member| compare(member, value)).ok()
    }

    pub fn contains(&self, value: &Bson) -> bool {
        self.position(value).is_some()
    }

    /// Each distinct value once.
    pub fn values(&self) -> &[&'a Bson] {
        &self.0
    }
}

/// A multimap whose keys compare as they do on the server.
pub struct ValueMap<K, T>(Vec<(K, T)>);

impl<K: Borrow<Bson>, T> FromIterator<(K, T)> for ValueMap<K, T> {
    fn from_iter<I: IntoIterator<Item = (K, T)>>(entries: I) -> Self {
        ValueMap(entries.into_iter().sorted_by(|a, b| compare(a.0.borrow(), b.0.borrow())).collect())
    }
}

impl<K: Borrow<Bson>, T> ValueMap<K, T> {
    pub fn get(&self, key: &Bson) -> impl Iterator<Item = &T> {
        let start = self.0.partition_point(|(own, _)| compare(own.borrow(), key).is_lt());
        self.0[start..].iter().take_while(|(own, _)| equal(own.borrow(), key)).map(|(_, value)| value)
    }
}

/// For each of `values`, whether it is among `existing` or equals an earlier one.
pub fn repeats(values: &[Bson], existing: &[Bson]) -> Vec<bool> {
    let distinct: ValueSet = values.iter().collect();
    let mut is_seen = vec![false; distinct.values().len()];
    let mut see =
        |value| distinct.position(value).is_some_and(|at| std::mem::replace(&mut is_seen[at], true));
    existing.iter().for_each(|value| _ = see(value));
    values.iter().map(see).collect()
}

/// Whether the two lists share a value.
pub fn intersect(a: &[Bson], b: &[Bson]) -> bool {
    let (few, many) = if a.len() < b.len() { (a, b) } else { (b, a) };
    let few: ValueSet = few.iter().collect();
    many.iter().any(|value| few.contains(value))
}

pub fn compare(a: &Bson, b: &Bson) -> Ordering {
    use Bson::*;
    rank(a).cmp(&rank(b)).then_with(|| match (a, b) {
        (Int32(_) | Int64(_) | Double(_) | Decimal128(_), _) => compare_numbers(a, b),
        (String(a) | Symbol(a), String(b) | Symbol(b)) | (JavaScriptCode(a), JavaScriptCode(b)) => a.cmp(b),
        (Document(a), Document(b)) => {
            let fields = a.iter().zip(b).map(|((key_a, a), (key_b, b))| {
                rank(a).cmp(&rank(b)).then_with(|| key_a.cmp(key_b)).then_with(|| compare(a, b))
            });
            first_difference(fields).then(a.len().cmp(&b.len()))
        }
        (Array(a), Array(b)) => {
            first_difference(a.iter().zip(b).map(|(a, b)| compare(a, b))).then(a.len().cmp(&b.len()))
        }
        (Binary(a), Binary(b)) => (a.bytes.len(), u8::from(a.subtype), &a.bytes).cmp(&(
            b.bytes.len(),
            u8::from(b.subtype),
            &b.bytes,
        )),
        (ObjectId(a), ObjectId(b)) => a.bytes().cmp(&b.bytes()),
        (Boolean(a), Boolean(b)) => a.cmp(b),
        (DateTime(a), DateTime(b)) => a.cmp(b),
        (Timestamp(a), Timestamp(b)) => (a.time, a.increment).cmp(&(b.time, b.increment)),
        (RegularExpression(a), RegularExpression(b)) => {
            (a.pattern.as_str(), a.options.as_str()).cmp(&(b.pattern.as_str(), b.options.as_str()))
        }
        (DbPointer(_) | JavaScriptCodeWithScope(_), _) => format!("{a:?}").cmp(&format!("{b:?}")),
        _ => Ordering::Equal,
    })
}

pub fn first_difference(mut orders: impl Iterator<Item = Ordering>) -> Ordering {
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

pub fn is_nan(value: &Bson) -> bool {
    match value {
        Bson::Double(n) => n.is_nan(),
        Bson::Decimal128(n) => n.to_string().contains("NaN"),
        _ => false,
    }
}

pub fn as_i64(value: &Bson) -> Option<i64> {
    value.as_i64().or(value.as_i32().map(i64::from))
}

/// A number without its fraction, if that fits in 64 bits.
pub fn truncated(value: &Bson) -> Option<i64> {
    match value {
        Bson::Double(n) if n.is_finite() => i64::try_from(*n as i128).ok(),
        Bson::Decimal128(_) if !is_nan(value) => {
            let (sign, (power, digits)) = decimal_parts(value);
            let length = usize::try_from(power.max(0)).ok().filter(|length| *length <= 19)?;
            let whole: String = digits.chars().chain(std::iter::repeat('0')).take(length).collect();
            i64::try_from(i128::from(sign) * whole.parse::<i128>().unwrap_or(0)).ok()
        }
        other => as_i64(other),
    }
}

/// NaN sorts below every other number, and equals itself.
fn compare_numbers(a: &Bson, b: &Bson) -> Ordering {
    let exact_double = |n: &Bson| n.as_f64().or(n.as_i32().map(f64::from));
    if let (Some(a), Some(b)) = (as_i64(a), as_i64(b)) {
        a.cmp(&b)
    } else if is_nan(a) || is_nan(b) {
        is_nan(b).cmp(&is_nan(a))
    } else if let (Some(a), Some(b)) = (exact_double(a), exact_double(b)) {
        a.partial_cmp(&b).unwrap_or(Ordering::Equal)
    } else {
        let ((sign_a, size_a), (sign_b, size_b)) = (decimal_parts(a), decimal_parts(b));
        sign_a.cmp(&sign_b).then_with(|| if sign_a < 0 { size_b.cmp(&size_a) } else { size_a.cmp(&size_b) })
    }
}

/// Sign, then the power of ten of the first digit and the digits, which together order magnitudes.
pub fn decimal_parts(number: &Bson) -> (i8, (i64, String)) {
    let text = match number {
        // The server rounds a double to a decimal's 34 digits to compare them.
        Bson::Double(n) => format!("{n:.33e}"),
        Bson::Decimal128(n) => n.to_string().to_lowercase(),
        other => as_i64(other).unwrap_or_default().to_string(),
    };
    let (sign, text) = text.strip_prefix('-').map_or((1, text.as_str()), |rest| (-1, rest));
    if text.starts_with("inf") {
        return (sign, (i64::MAX, String::new()));
    }
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    let significant = digits.trim_start_matches('0');
    if significant.is_empty() {
        return (0, (0, String::new()));
    }
    let power =
        exponent.parse::<i64>().unwrap_or_default() + significant.len() as i64 - fraction.len() as i64;
    (sign, (power, significant.trim_end_matches('0').to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decimal(text: &str) -> Bson {
        Bson::Decimal128(text.parse().unwrap())
    }

    #[test]
    fn numbers_of_every_type_share_one_order() {
        let ascending = [
            vec![Bson::Double(f64::NAN), decimal("NaN")],
            vec![Bson::Double(f64::NEG_INFINITY), decimal("-Infinity")],
            vec![Bson::Int32(-10), decimal("-1E+1")],
            vec![Bson::Double(-0.0), Bson::Int64(0), decimal("0.000")],
            vec![decimal("0.1")],
            vec![Bson::Double(0.1)],
            vec![Bson::Int32(1), Bson::Int64(1), Bson::Double(1.0), decimal("1.00")],
            vec![Bson::Double(9007199254740992.0), Bson::Int64(9007199254740992)],
            vec![Bson::Int64(9007199254740993), decimal("9007199254740993")],
            vec![decimal("1E+400")],
            vec![Bson::Double(f64::INFINITY), decimal("Infinity")],
        ];
        let ranked: Vec<_> =
            ascending.iter().enumerate().flat_map(|(i, g)| g.iter().map(move |n| (i, n))).collect();
        for (i, a) in &ranked {
            for (j, b) in &ranked {
                assert_eq!(compare(a, b), i.cmp(j), "{a:?} against {b:?}");
            }
        }
    }
}
