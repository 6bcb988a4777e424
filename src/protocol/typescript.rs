//! Generates `lib/core/protocol.ts`. `UPDATE_PROTOCOL=1 cargo test` rewrites it.

use super::*;
use crate::mask::Mask;
use crate::plan::row;
use std::collections::BTreeMap;
use ts_rs::{Config, TS, TypeVisitor};

const HEADER: &str =
    "// Generated from src/protocol/, which explains these types. `UPDATE_PROTOCOL=1 cargo test` rewrites it.

import type { Document } from \"mongodb\";
";

#[derive(Default)]
struct Declarations {
    config: Config,
    by_name: BTreeMap<String, String>,
}

impl TypeVisitor for Declarations {
    fn visit<T: TS + 'static + ?Sized>(&mut self) {
        // Only a named type has a path to be exported to.
        if T::output_path().is_some()
            && self.by_name.insert(T::name(&self.config), T::decl(&self.config)).is_some()
        {
            return;
        }
        T::visit_generics(self);
        T::visit_dependencies(self);
    }
}

fn camel_case(name: &str) -> String {
    let mut words = name.split('_');
    let first = words.next().unwrap_or_default().to_owned();
    words.fold(first, |all, word| all + &word[..1].to_uppercase() + &word[1..])
}

fn generated() -> String {
    let mut types = Declarations::default();
    let mut operations = String::new();
    macro_rules! declare {
        ($($name:ident: $request:ty => $reply:ty,)*) => {$(
            types.visit::<$request>();
            types.visit::<$reply>();
            let (request, reply) = (<$request>::name(&types.config), <$reply>::name(&types.config));
            operations += &format!("  {}: {{ request: {request}; reply: {reply} }};\n", camel_case(stringify!($name)));
        )*};
    }
    super::with_operations!(declare);
    types.visit::<Wanted>();
    types.visit::<Cluster>();
    let declarations: String =
        types.by_name.values().map(|declaration| format!("\nexport {declaration}\n")).collect();
    let fields = [("DOCUMENT", row::DOCUMENT), ("LISTS", row::LISTS), ("GAVE_UP", row::GAVE_UP)];
    let field = fields.map(|(name, field)| format!("export const {name}_FIELD = \"{field}\";")).join("\n");
    let codes: String = SERVER_CODES.iter().map(|(name, code, _)| format!(" {name}: {code},")).collect();
    let outages: Vec<_> = SERVER_CODES.iter().filter(|row| row.2 == Topic::Outage).map(|row| row.1).collect();
    let errors = format!(
        "export const COLLATION_REFUSAL = {COLLATION_REFUSAL:?};\nexport const ServerCode = {{{codes} }} as const;\n\
         export const OUTAGE_CODES = {outages:?};"
    );
    format!("{HEADER}\n{field}\n{errors}\n\nexport interface Operations {{\n{operations}}}\n{declarations}")
}

#[test]
fn the_typescript_types_are_those_of_the_core() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/lib/core/protocol.ts");
    if std::env::var_os("UPDATE_PROTOCOL").is_some() {
        std::fs::write(file, generated()).unwrap();
    }
    let stored = std::fs::read_to_string(file).unwrap().replace("\r\n", "\n");
    assert!(stored == generated(), "lib/core/protocol.ts is out of date: run UPDATE_PROTOCOL=1 cargo test");
}
