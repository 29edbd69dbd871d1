//! `SCRIPT` and `FUNCTION`.

use std::collections::HashSet;

use bytes::Bytes;
use larder_redis::{
    Frame, OK, failed, glob,
    script::{
        self, Function, Script,
        registry::{self, Library, Name},
    },
    words::{lower, pattern, quoted, refusal, subcommand_error, unknown_subcommand, wrong_arity},
};
use larder_values::dump::{dump_libraries, restore_libraries};

use super::context::Context;

/// Has every member keep the script of an `EVAL`, if it compiles. That waits for no store.
pub async fn remember(context: &Context, script: &Script) -> Result<(), Frame> {
    if registry::script(script.sha.as_bytes()).is_none() {
        script::check(script)?;
        context
            .registry
            .tell_members(registry::entry(Name::Script(script.sha.clone()), Some(script.source.clone())))
            .await;
    }
    Ok(())
}

/// `name` is that of the command.
pub async fn run(context: &Context, name: &str, args: &[Bytes]) -> Result<Frame, Frame> {
    context.registry.caught_up().await;
    let action = lower(&args[0]);
    let command = name.to_uppercase();
    Ok(match (name, &*action, &args[1..]) {
        (_, b"flush", [how]) if !matches!(&*lower(how), b"sync" | b"async") => refusal(format_args!(
            "{command} FLUSH only {} SYNC|ASYNC option",
            if name == "script" { "support" } else { "supports" }
        )),
        (_, b"flush", [] | [_]) => {
            context.registry.share(if name == "script" { Name::AllScripts } else { Name::AllLibraries }, None).await;
            OK
        }
        (_, b"flush", _) => subcommand_error(&command, &args[0]),
        (_, b"kill", []) => Frame::error("NOTBUSY No scripts in execution right now."),
        ("script", b"load", [source]) => {
            let script = Script::of_source(source)?;
            remember(context, &script).await?;
            if let Some(entry) = registry::find(&Name::Script(script.sha.clone())) {
                context.registry.store(&entry).await;
            }
            Frame::bulk(script.sha)
        }
        ("script", b"exists", shas @ [_, ..]) => {
            Frame::Array(shas.iter().map(|sha| Frame::Integer(registry::script(sha).is_some().into())).collect())
        }
        ("script", b"help", []) => {
            Frame::help("SCRIPT", &["EXISTS <sha1> ...", "FLUSH [ASYNC|SYNC]", "KILL", "LOAD <script>"])
        }
        ("script", b"load" | b"exists" | b"kill" | b"help", _) => wrong_arity(&format!("script|{}", quoted(&action))),
        ("script", ..) => unknown_subcommand(&command, &args[0]),
        _ => function(context, &args[0], &args[1..]).await?,
    })
}

async fn function(context: &Context, action: &[u8], args: &[Bytes]) -> Result<Frame, Frame> {
    Ok(match (&*lower(action), args) {
        (b"load", [options @ .., source]) => {
            if let Some(unknown) = options.iter().find(|option| lower(option) != b"replace") {
                return Err(refusal(format_args!("Unknown option given: {}", quoted(unknown))));
            }
            let library = load(source.clone()).await?;
            let policy = if options.is_empty() { Policy::Append } else { Policy::Replace };
            let name = Frame::bulk(library.name.clone());
            add(context, vec![library], policy, "'").await.map(|()| name)?
        }
        (b"delete", [name]) => {
            let found = registry::libraries().into_iter().find(|library| library.name.as_bytes() == name);
            context.registry.share(Name::Library(found.ok_or_else(|| refusal("Library not found"))?.name), None).await;
            OK
        }
        (b"list", _) => list(args)?,
        (b"dump", []) => Frame::bulk(dump_libraries(registry::libraries().iter().map(|library| &*library.source))),
        (b"restore", [payload, policy @ ..]) if policy.len() < 2 => {
            let policy = match policy.first().map(|word| lower(word)).as_deref() {
                None | Some(b"append") => Policy::Append,
                Some(b"replace") => Policy::Replace,
                Some(b"flush") => Policy::Flush,
                _ => {
                    return Err(refusal(
                        "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
                    ));
                }
            };
            let mut libraries = Vec::new();
            for source in
                restore_libraries(payload, context.core.memory.max_scripts()).map_err(|failure| failed(&failure))?
            {
                libraries.push(load(source.into()).await?);
            }
            add(context, libraries, policy, "").await.map(|()| OK)?
        }
        (b"restore", [_, ..]) => subcommand_error("FUNCTION", action),
        (b"stats", []) => {
            let all = registry::libraries();
            let counts =
                [("libraries_count", all.len()), ("functions_count", all.iter().map(|it| it.functions.len()).sum())];
            let lua = Frame::map(counts.map(|(name, count)| (name, Frame::Integer(count as i64))));
            Frame::map([("running_script", Frame::Null), ("engines", Frame::map([("LUA", lua)]))])
        }
        (b"help", []) => Frame::help(
            "FUNCTION",
            &[
                "DELETE <library>",
                "DUMP",
                "FLUSH [ASYNC|SYNC]",
                "KILL",
                "LIST [LIBRARYNAME <pattern>] [WITHCODE]",
                "LOAD [REPLACE] <code>",
                "RESTORE <payload> [FLUSH|APPEND|REPLACE]",
                "STATS",
            ],
        ),
        (known @ (b"load" | b"delete" | b"dump" | b"restore" | b"stats" | b"kill" | b"help"), _) => {
            wrong_arity(&format!("function|{}", quoted(known)))
        }
        _ => unknown_subcommand("FUNCTION", action),
    })
}

/// A library's top level may run for long, so it does that beside the member.
async fn load(source: Bytes) -> Result<Library, Frame> {
    tokio::task::spawn_blocking(move || Library::load(&source)).await.expect("a panic ends the process")
}

/// What becomes of the libraries that are there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Append,
    Replace,
    Flush,
}

/// All of the libraries, or none. Redis puts a name in `quote`s for one command, and not for the other.
async fn add(context: &Context, new: Vec<Library>, policy: Policy, quote: &str) -> Result<(), Frame> {
    let mut all = if policy == Policy::Flush { Vec::new() } else { registry::libraries() };
    all.retain(|old| policy != Policy::Replace || new.iter().all(|library| library.name != old.name));
    let mut taken =
        HashSet::<Vec<u8>>::from_iter(all.iter().flat_map(|it| &it.functions).map(|it| it.name.to_ascii_lowercase()));
    for library in &new {
        if all.iter().any(|other| other.name == library.name) {
            return Err(refusal(format_args!("Library {quote}{}{quote} already exists", library.name)));
        }
        if let Some(twin) = library.functions.iter().find(|function| !taken.insert(function.name.to_ascii_lowercase()))
        {
            return Err(refusal(format_args!("Function {} already exists", quoted(&twin.name))));
        }
        all.push(library.clone());
    }
    let limit = context.core.memory.max_scripts();
    if all.iter().map(Library::size).sum::<usize>() > limit {
        return Err(refusal(format_args!("libraries are limited to {limit} bytes together")));
    }
    if policy == Policy::Flush {
        context.registry.share(Name::AllLibraries, None).await;
    }
    for Library { name, source, .. } in new {
        context.registry.share(Name::Library(name), Some(source)).await;
    }
    Ok(())
}

fn list(args: &[Bytes]) -> Result<Frame, Frame> {
    let mut with_code = false;
    let mut wanted = None;
    let mut options = args.iter();
    while let Some(option) = options.next() {
        match &*lower(option) {
            b"withcode" if !with_code => with_code = true,
            b"libraryname" if wanted.is_none() => {
                let given = options.next().ok_or_else(|| refusal("library name argument was not given"))?;
                wanted = Some(pattern(given)?.to_ascii_lowercase());
            }
            _ => return Err(refusal(format_args!("Unknown argument {}", quoted(option)))),
        }
    }
    let function = |Function { name, description, flags }| {
        Frame::map([
            ("name", Frame::Bulk(name)),
            ("description", description.map_or(Frame::Null, Frame::Bulk)),
            ("flags", Frame::Set(flags.names().map(Frame::simple).collect())),
        ])
    };
    let library = |Library { name, source, functions }| {
        let functions = Frame::Array(functions.into_iter().map(function).collect());
        let fields = [("library_name", Frame::bulk(name)), ("engine", Frame::bulk("LUA")), ("functions", functions)];
        Frame::map(fields.into_iter().chain(with_code.then_some(("library_code", Frame::Bulk(source)))))
    };
    let is_wanted =
        |it: &Library| wanted.as_ref().is_none_or(|wanted| glob::matches(wanted, it.name.to_lowercase().as_bytes()));
    Ok(Frame::Array(registry::libraries().into_iter().filter(is_wanted).map(library).collect()))
}
