//! Every route, with who may use it. web/api/openapi.json describes the same.

use super::{
    assets,
    call::Call,
    cim, commands, commissioning, downloads, frames, login, meter, meter_table, metrics, objects, overview,
    reply::{self, Amend, Answer, Refusal},
    reports,
};
use crate::config::Role::{self, Operator, Viewer};
use futures_util::{FutureExt, future::BoxFuture};
use hyper::{Method, StatusCode, header};
use percent_encoding::percent_decode_str;

struct Route {
    method: &'static str,
    /// The path has at most one `{…}`.
    path: &'static str,
    /// The names of the query's parameters, separated by spaces.
    parameters: &'static str,
    /// A route without a role needs no login.
    role: Option<Role>,
    answer: fn(Call) -> BoxFuture<'static, Answer>,
}

macro_rules! routes {
    ($($method:ident $path:literal $parameters:literal $role:expr => $answer:path;)*) => {
        &[$(Route {
            method: stringify!($method),
            path: $path,
            parameters: $parameters,
            role: $role,
            answer: |call| $answer(call).boxed(),
        }),*]
    };
}

const ROUTES: &[Route] = routes! {
    GET "/healthz" "" None => overview::health;
    GET "/api/login" "" None => login::show;
    POST "/api/login" "" None => login::log_in;
    POST "/api/logout" "" Some(Viewer) => login::log_out;
    GET "/api/openapi.json" "" Some(Viewer) => assets::serve;
    GET "/api/overview" "" Some(Viewer) => overview::show;
    GET "/api/status" "" Some(Viewer) => downloads::status;
    GET "/api/meters" "search bus state sort reverse offset limit" Some(Viewer) => meter_table::list;
    GET "/api/completeness" "search bus state sort reverse offset limit days" Some(Viewer) => meter_table::completeness;
    GET "/api/devices" "search" Some(Viewer) => meter_table::former_devices;
    GET "/api/meters/{name}" "name" Some(Viewer) => meter::show;
    GET "/api/meters/{name}/series" "name profile from to" Some(Viewer) => meter::series;
    GET "/api/meters/{name}/readings" "name day" Some(Viewer) => meter::readings;
    GET "/api/meters/{name}/usage" "name days" Some(Viewer) => meter::usage;
    GET "/api/meters/{name}/events" "name limit to" Some(Viewer) => meter::events;
    POST "/api/meters/{name}/objects" "name" Some(Operator) => objects::list;
    GET "/api/balances" "" Some(Viewer) => overview::balances;
    GET "/api/balances/{name}" "name days" Some(Viewer) => overview::balance;
    GET "/api/export/{what}" "meter profile day last_day month from to format locale" Some(Viewer) => downloads::export;
    GET "/api/reports/{what}" "meter bus where day month from to format locale number balance" Some(Viewer) => reports::show;
    GET "/api/alarms" "limit before" Some(Viewer) => commands::alarms;
    GET "/api/audit" "limit before" Some(Viewer) => commands::audit;
    GET "/api/commands" "meter" Some(Viewer) => commands::unfinished;
    POST "/api/commands" "wait" Some(Viewer) => commands::submit;
    PUT "/api/commands/{id}" "wait" Some(Viewer) => commands::submit;
    GET "/api/commands/{id}" "wait" Some(Viewer) => commands::show;
    GET "/api/config" "" Some(Viewer) => commissioning::config;
    POST "/api/import" "file dry_run bus access control prefix labels column" Some(Operator) => commissioning::import;
    POST "/api/select" "file" Some(Operator) => commissioning::select;
    GET "/api/frames" "bus meter after" Some(Operator) => frames::follow;
    GET "/api/support" "" Some(Operator) => downloads::support;
    GET "/api/backup" "" Some(Operator) => downloads::backup;
    POST "/api/cim" "" Some(Operator) => cim::request;
    GET "/api/cim/{part}" "" Some(Operator) => cim::next;
    GET "/metrics" "" Some(Viewer) => metrics::show;
};

impl Route {
    /// Returns the part of the path that matches the `{…}`, still percent-encoded.
    fn subject<'a>(&self, path: &'a str) -> Option<&'a str> {
        let Some((start, rest)) = self.path.split_once('{') else { return (self.path == path).then_some("") };
        let subject = path.strip_prefix(start)?.strip_suffix(rest.split_once('}')?.1)?;
        (!subject.is_empty() && !subject.contains('/')).then_some(subject)
    }
}

pub(super) async fn follow(mut call: Call) -> Answer {
    let path = call.head.uri.path().to_owned();
    let method = if call.head.method == Method::HEAD { Method::GET } else { call.head.method.clone() };
    let routes = || ROUTES.iter().filter_map(|route| Some((route, route.subject(&path)?)));
    let found = routes().find(|(route, _)| route.method == method);
    let needed = match found {
        Some((route, _)) => route.role,
        None => Some(Viewer).filter(|_| path != "/login" && !path.starts_with("/login/")),
    };
    if needed.is_some() || path == "/api/login" {
        call.identity = login::identify(&call).await?;
    }
    match (needed, &call.identity) {
        (Some(_), None) if path == "/" => {
            return Ok(reply::empty(StatusCode::SEE_OTHER).with(header::LOCATION, "/login"));
        }
        (Some(_), None) => return Err(Refusal::unknown_user("log in first")),
        (Some(needed), Some(identity)) if identity.role < needed => {
            return Err(Refusal::forbidden("this takes an operator"));
        }
        _ => {}
    }
    let Some((route, subject)) = found else {
        let allowed: Vec<_> = routes().map(|(route, _)| route.method).collect();
        return match (allowed.join(", "), method) {
            (allowed, _) if !allowed.is_empty() => {
                Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}"))
                    .with(header::ALLOW, allowed))
            }
            (_, Method::GET) => assets::serve(call).await,
            _ => Err(assets::no_such_route()),
        };
    };
    call.subject =
        percent_decode_str(subject).decode_utf8().map_err(|_| Refusal::bad("the path is not UTF-8"))?.into();
    call.check_parameters(route.parameters)?;
    (route.answer)(call).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::Value;
    use std::collections::BTreeSet;

    #[test]
    fn the_description_has_every_route_with_its_parameters_and_role() {
        let description: Value = serde_json::from_str(include_str!("../../../web/api/openapi.json")).unwrap();
        let mut described = BTreeSet::new();
        for (path, operations) in description["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                let parameters = operation["parameters"].as_array().into_iter().flatten();
                let parameters = parameters
                    .map(|it| it["$ref"].as_str().map_or(it, |to| description.pointer(&to[1..]).unwrap()));
                let names = parameters
                    .filter(|it| it["in"] == "query")
                    .map(|it| it["name"].as_str().unwrap())
                    .collect();
                let role: Option<Role> = serde_json::from_value(operation["x-role"].clone()).unwrap();
                described.insert((method.to_uppercase(), path.as_str(), names, role));
            }
        }
        let served = ROUTES.iter().map(|it| {
            (it.method.to_owned(), it.path, BTreeSet::from_iter(it.parameters.split_whitespace()), it.role)
        });
        assert_eq!(described, served.collect());
    }
}
