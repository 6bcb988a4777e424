//! Text in a filter that looks like a field, a variable or a placeholder, and is none.

use super::Warning;
use crate::config::{Policy, Role};
use crate::filter::fields::How;
use crate::filter::walk::Part;
use crate::filter::{Filter, Test};
use crate::value::Value;

pub fn taken_as_text(policy: &Policy, role: &Role) -> Vec<Warning> {
    let filters = [(format!("{}.filter", role.at), &role.filter)]
        .into_iter()
        .chain(
            role.placed_relations()
                .map(|(at, relation)| (format!("{at}.targetFilter"), &relation.target_filter)),
        )
        .chain(role.after.iter().map(|after| (format!("{}.after", role.at), after)));
    let mut warnings = Vec::new();
    for (at, filter) in filters {
        warnings.extend(
            messages(policy, filter).into_iter().map(|message| Warning::new("LITERAL_TEXT", &at, message)),
        );
    }
    warnings
}

fn messages(policy: &Policy, filter: &Filter) -> Vec<String> {
    let mut messages = Vec::new();
    let mut field = "field";
    // An `$expr` reads fields and variables, so such text in it was given as a `$literal`.
    let is_expr =
        |leaf: &Filter| matches!(leaf, Filter::Fields(one) if !matches!(one.how, How::Equal | How::Member));
    let filter =
        filter.substitute(&|leaf| is_expr(leaf).then(|| Filter::field("_id", Test::Exists(true.into()))));
    filter.walk(&mut |part, negated| match part {
        Part::Path(path) => {
            field = path;
            messages.extend(of_name(path));
        }
        Part::Operand(operand) => of_operand(operand, field, negated, &mut messages),
        Part::Comparison(index) => {
            for operand in policy.symbols.comparisons[index].operands() {
                of_operand(operand, field, negated, &mut messages);
                let fields = operand.scalars().into_iter().filter_map(|v| if let Value::Field(name) = v { Some(name) } else { None });
                messages.extend(fields.map(|name| {
                    format!("\"${name}\" cannot be read under $elemMatch, so this comparison is unknown. Move it out of the $elemMatch")
                }));
            }
        }
    });
    messages.dedup();
    messages
}

fn of_operand(operand: &Value, field: &str, negated: bool, messages: &mut Vec<String>) {
    match operand {
        Value::String(text) => messages.extend(of_text(text, field, negated)),
        Value::Field(path) => messages.extend(of_name(path)),
        Value::Array(items) => items.iter().for_each(|item| of_operand(item, field, negated, messages)),
        Value::Doc(fields) => {
            for (name, value) in fields {
                messages.extend(of_name(name));
                of_operand(value, field, negated, messages);
            }
        }
        _ => {}
    }
}

fn of_name(name: &str) -> Option<String> {
    let (before, placeholder) = name.split_once("%%")?;
    let holder = Some(before.trim_end_matches('.')).filter(|holder| !holder.is_empty()).unwrap_or("field");
    Some(format!(
        "\"{name}\" is a name as it stands: a placeholder cannot be part of one. Keep the keys in an array, and write \
         {{ \"{holder}\": \"%%{placeholder}\" }}"
    ))
}

fn of_text(text: &str, field: &str, negated: bool) -> Option<String> {
    let starts_a_name = |rest: &&str| rest.starts_with(|first: char| first.is_alphabetic() || first == '_');
    let working_form = if text.strip_prefix("$$").filter(starts_a_name).is_some() {
        format!(
            "not a variable. Write {{ $expr: {{ $lt: [\"${field}\", \"$$NOW\"] }} }}, or put the value in the payload, as in \
             {{ \"{field}\": {{ $lt: \"%%now\" }} }} with now: new Date()"
        )
    } else if text.strip_prefix('$').filter(starts_a_name).is_some() {
        let operator = if negated { "$$ne" } else { "$$eq" };
        format!("not a field. To compare two fields, write {{ {operator}: [\"${field}\", \"{text}\"] }}")
    } else {
        text.split_once("%%").map(|(_, rest)| rest).filter(starts_a_name)?;
        "since a placeholder must be the whole string. Put the whole value in the payload, and write \"%%name\"".to_owned()
    };
    Some(format!("\"{text}\" is plain text here, {working_form}"))
}
