//! Runs the steps of the compatibility suite with the Rust driver. suite_test.go describes them.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::time::Duration;
use std::{env, io};

use futures::future::{join, join_all, try_join_all};
use openssl::ssl::{SslConnector, SslMethod};
use scylla::client::caching_session::CachingSession;
use scylla::client::execution_profile::ExecutionProfile;
use scylla::client::session_builder::SessionBuilder;
use scylla::frame::Compression;
use scylla::response::PagingState;
use scylla::response::query_result::QueryResult;
use scylla::statement::batch::{Batch, BatchType};
use scylla::statement::{Consistency, Statement};
use scylla::value::{CqlValue, MaybeUnset, Row};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Value = MaybeUnset<Option<CqlValue>>;

const READERS: i32 = 64;
const MAX_READS_EACH: usize = 2_000;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<String> = env::args().skip(1).collect();
    // The driver speaks only v4.
    let [host, port, ca_file, _version, compression] = args.as_slice() else {
        return Err("usage: suite HOST PORT CA_FILE VERSION COMPRESSION".into());
    };
    let session = connect(&format!("{host}:{port}"), ca_file, compression).await?;
    for line in io::stdin().lines() {
        match run(&session, &line?).await {
            Ok(answer) => println!("{answer}"),
            Err(error) => println!("error {error}"),
        }
    }
    Ok(())
}

async fn connect(address: &str, ca_file: &str, compression: &str) -> Result<CachingSession> {
    let mut tls = SslConnector::builder(SslMethod::tls_client())?;
    tls.set_ca_file(ca_file)?;
    let compression = match compression {
        "lz4" => Some(Compression::Lz4),
        "snappy" => Some(Compression::Snappy),
        _ => None,
    };
    let profile = ExecutionProfile::builder().consistency(Consistency::Quorum);
    let session = SessionBuilder::new()
        .known_node(address)
        .user("cassandra", "cassandra")
        .tls_context(Some(tls))
        .compression(compression)
        .use_keyspace("app", false)
        .default_execution_profile_handle(profile.build().into_handle())
        // The default of 5 s is too tight for a machine that also runs the cluster.
        .connection_timeout(Duration::from_secs(30))
        .build()
        .await?;
    Ok(CachingSession::from(session, 100))
}

async fn run(session: &CachingSession, line: &str) -> Result<String> {
    let fields: Vec<&str> = line.split('\t').collect();
    let [kind, cql, spelled @ ..] = fields.as_slice() else {
        return Err("a step needs a kind and a statement".into());
    };
    let values = spelled.iter().copied().map(parse_value).collect::<Result<Vec<_>>>()?;
    let rows = match (*kind, values.as_slice()) {
        ("burst", [MaybeUnset::Set(Some(CqlValue::Int(times)))]) => {
            return Ok(format!("rows={}", burst(session, cql, *times).await?));
        }
        ("during", [MaybeUnset::Set(Some(CqlValue::Text(change)))]) => during(session, cql, change).await?,
        ("batch", _) => batch(session, cql, &values).await?,
        _ => all_pages(session, *kind == "prepared", cql, &values).await?,
    };
    Ok(format!("rows={} {rows:?}", rows.len()))
}

fn parse_value(spelled: &str) -> Result<Value> {
    let (kind, text) = spelled.split_once(':').unwrap_or((spelled, ""));
    let value = match kind {
        "unset" => return Ok(MaybeUnset::Unset),
        "null" => return Ok(MaybeUnset::Set(None)),
        "int" => CqlValue::Int(text.parse()?),
        "big" => CqlValue::Text("x".repeat(text.parse()?)),
        "list" => CqlValue::List(text.split(',').map(|item| CqlValue::Text(item.into())).collect()),
        _ => CqlValue::Text(text.into()),
    };
    Ok(MaybeUnset::Set(Some(value)))
}

fn rows_of(result: QueryResult) -> Result<Vec<Row>> {
    if !result.is_rows() {
        return Ok(Vec::new());
    }
    result.into_rows_result()?.rows()?.map(|row| Ok(row?)).collect()
}

async fn all_pages(session: &CachingSession, prepared: bool, cql: &str, values: &[Value]) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    let mut position = PagingState::start();
    loop {
        let statement = Statement::new(cql).with_page_size(7);
        let (page, rest) = if prepared {
            session.execute_single_page(statement, values, position).await?
        } else {
            session.get_session().query_single_page(statement, (), position).await?
        };
        rows.extend(rows_of(page)?);
        match rest.into_paging_control_flow() {
            ControlFlow::Continue(next) => position = next,
            ControlFlow::Break(()) => return Ok(rows),
        }
    }
}

async fn batch(session: &CachingSession, cql: &str, values: &[Value]) -> Result<Vec<Row>> {
    let statement = session.get_session().prepare(cql).await?;
    let batch = Batch::new_with_statements(BatchType::Logged, vec![statement.into(); values.len()]);
    let one_each: Vec<&[Value]> = values.chunks(1).collect();
    rows_of(session.batch(&batch, one_each).await?)
}

async fn burst(session: &CachingSession, cql: &str, times: i32) -> Result<usize> {
    let session = session.get_session();
    let statement = session.prepare(cql).await?;
    let results = try_join_all((0..times).map(|_| session.execute_unpaged(&statement, ()))).await?;
    results.into_iter().map(|result| Ok(rows_of(result)?.len())).sum()
}

async fn during(session: &CachingSession, cql: &str, change: &str) -> Result<Vec<Row>> {
    let session = session.get_session();
    let statement = session.prepare(cql).await?;
    let changed = Cell::new(false);
    let read = async |key: i32| -> Result<Vec<Row>> { rows_of(session.execute_unpaged(&statement, (key,)).await?) };
    let reader = async |key: i32| {
        for _ in (0..MAX_READS_EACH).take_while(|_| !changed.get()) {
            // Some prepare it as new clients would, and meet nodes that do not agree yet.
            if key % 4 == 0 {
                session.prepare(cql).await?;
            }
            read(key).await?;
        }
        Result::Ok(())
    };
    let changer = async {
        let result = session.query_unpaged(change, ()).await;
        changed.set(true);
        result
    };
    // A reader's error must not cut the change short, since later steps build on it.
    let (readers, change) = join(join_all((0..READERS).map(reader)), changer).await;
    change?;
    readers.into_iter().collect::<Result<()>>()?;
    read(0).await
}
