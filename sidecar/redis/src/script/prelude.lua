-- Makes the world that scripts see. It returns the function that runs a script, and the one that loads a library.
local host = ...
local error, getmetatable, ipairs, pairs, pcall, rawget = error, getmetatable, ipairs, pairs, pcall, rawget
local rawset, select, setfenv, setmetatable, tostring = rawset, select, setfenv, setmetatable, tostring
local type, unpack, xpcall = type, unpack, xpcall

-- Scripts share all this, so they get only empty stand-ins through which they can read it.
local real = {}
local function refuse() error("Attempt to modify a readonly table", 2) end
local no_metatable = setmetatable({}, { __newindex = refuse, __metatable = false })
real[no_metatable] = {}
local function read_only(contents)
  local stand_in = setmetatable({}, { __index = contents, __newindex = refuse, __metatable = no_metatable })
  real[stand_in] = contents
  return stand_in
end

local function unless_read_only(change)
  return function(target, ...)
    if real[target] then error("Attempt to modify a readonly table", 0) end
    return change(target, ...)
  end
end

local function strict(contents)
  return setmetatable(contents, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
  })
end

-- The host's functions take their arguments in a table, and can only return an error, not throw it.
local function natives(name)
  local library = {}
  for field, native in pairs(host[name]) do
    library[field] = function(...)
      local ok, value, count = native({ ... }, select("#", ...))
      if not ok then error(name == "redis" and { err = "ERR " .. value } or value, 2) end
      if count then return unpack(value, 1, count) end
      return value
    end
  end
  return library
end

for _, name in ipairs({ "find", "match", "gmatch", "gsub" }) do
  local original = string[name]
  rawset(string, name, function(subject, pattern, ...)
    if not host.is_cheap(subject, pattern, name, ...) then error("the pattern would take too long to match", 2) end
    return original(subject, pattern, ...)
  end)
end

-- These two loop in C for as long as a number says, without taking memory.
local rep, insert = string.rep, table.insert
rawset(string, "rep", function(text, count) return text == "" and "" or rep(text, count) end)
rawset(table, "insert", function(list, ...)
  if real[list] then error("Attempt to modify a readonly table", 2) end
  if select("#", ...) == 2 and not (tonumber((...)) >= 0 and #list < 2 ^ 20) then error("position out of bounds", 2) end
  return insert(list, ...)
end)
rawset(string, "gfind", string.gmatch)
rawset(string, "dump", nil)
getmetatable("").__metatable = read_only({ __index = read_only(string) })
for name, native in pairs(natives("math")) do rawset(math, name, native) end

-- A script that has been stopped must not be able to go on.
local function caught(ok, first, ...)
  if not ok and host.is_halted() then error(first, 0) end
  return ok, first, ...
end

local function as_text(ok, first, ...)
  if not ok and type(first) == "table" and type(rawget(first, "err")) == "string" then return false, first.err end
  return ok, first, ...
end

local function handled(handler, ok, ...)
  if ok then return true, ... end
  return false, handler(...)
end

local function arguments_error(text) return { err = "ERR " .. text } end

-- The command of the present run.
local command
local redis = natives("redis")
for name, value in pairs({
  REDIS_VERSION = "7.4.0", REDIS_VERSION_NUM = 0x00070400,
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
}) do
  redis[name] = value
end

function redis.call(...)
  local reply = command({ ... }, select("#", ...))
  if type(reply) == "table" and reply.err then error(reply) end
  return reply
end

function redis.pcall(...) return (command({ ... }, select("#", ...))) end

function redis.status_reply(...)
  if select("#", ...) ~= 1 or type((...)) ~= "string" then
    return arguments_error("wrong number or type of arguments")
  end
  return { ok = (...) }
end

local gsub, find = string.gsub, string.find
function redis.error_reply(...)
  if select("#", ...) ~= 1 or type((...)) ~= "string" then
    return arguments_error("wrong number or type of arguments")
  end
  local text = gsub(gsub((...), "^%-", ""), "[\r\n]+$", "")
  return find(text, " ", 1, true) and { err = text } or arguments_error(text)
end

function redis.log(level, ...)
  if select("#", ...) == 0 then error(arguments_error("redis.log() requires two arguments or more.")) end
  if not tonumber(level) then error(arguments_error("First argument must be a number (log level).")) end
  if tonumber(level) < 0 or tonumber(level) > 3 then error(arguments_error("Invalid debug level.")) end
end

-- Changes are replicated, and always all of them.
function redis.set_repl(...)
  if select("#", ...) ~= 1 then error(arguments_error("redis.set_repl() requires one argument.")) end
  if not ({ [0] = true, true, true, true })[tonumber((...)) or 0] then
    error(arguments_error("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."))
  end
end
function redis.replicate_commands() return true end
function redis.breakpoint() return false end
function redis.debug() end

local cjson = natives("cjson")
cjson.null, cjson._NAME, cjson._VERSION = host.null, "cjson", "2.1.0"
local cjson_stand_in = read_only(cjson)
function cjson.new() return cjson_stand_in end

local environment
local resume, create, collect, compile = coroutine.resume, coroutine.create, collectgarbage, loadstring
local function load_text(text, name)
  if type(text) == "string" and text:byte(1) == 27 then return nil, "attempt to load a binary chunk" end
  local chunk, problem = compile(text, name)
  return chunk and setfenv(chunk, environment), problem
end
local function rethrown(ok, ...)
  if not ok then error((...), 0) end
  return ...
end

local world = {
  redis = read_only(redis), cjson = cjson_stand_in,
  bit = read_only(natives("bit")), cmsgpack = read_only(natives("cmsgpack")), struct = read_only(natives("struct")),
  math = read_only(math), string = read_only(string), table = read_only(table), os = read_only(natives("os")),
  coroutine = read_only({
    create = create, running = coroutine.running, status = coroutine.status, yield = coroutine.yield,
    resume = function(...) return caught(resume(...)) end,
    wrap = function(body)
      local thread = create(body)
      return function(...) return rethrown(resume(thread, ...)) end
    end,
  }),
  pcall = function(...) return as_text(caught(pcall(...))) end,
  -- Work is not checked inside a real handler.
  xpcall = function(body, handler) return handled(handler, caught(pcall(body))) end,
  pairs = function(target) return pairs(real[target] or target) end,
  rawget = function(target, name) return rawget(real[target] or target, name) end,
  rawset = unless_read_only(rawset), setmetatable = unless_read_only(setmetatable),
  collectgarbage = function(option) return collect(option == "count" and "count" or "step") end,
  loadstring = load_text,
  load = function(reader, name)
    local parts = {}
    for part in reader do
      if part == "" then break end
      parts[#parts + 1] = part
    end
    return load_text(table.concat(parts), name)
  end,
}
for _, name in ipairs({
  "assert", "error", "gcinfo", "getmetatable", "ipairs", "next", "rawequal", "select", "tonumber", "tostring", "type",
  "unpack", "_VERSION",
}) do
  world[name] = _G[name]
end
environment = read_only(strict(world))
world._G, world.server = environment, world.redis

local line
local function note_line(thrown)
  line = host.line()
  return thrown
end

-- It returns whether the script has ended well, its value or what it has thrown, and the line of that.
local function run(script, run_command, keys, args, is_function)
  command, line = run_command, nil
  local body = function() return script(keys, args) end
  if not is_function then body, world.KEYS, world.ARGV = setfenv(script, environment), keys, args end
  local ok, value = xpcall(body, note_line)
  command, world.KEYS, world.ARGV = nil, nil, nil
  return ok, value, line
end

-- While a library is loaded: its functions by name.
local registered
local NAMED = {
  function_name = { "string", "function_name argument given to redis.register_function must be a string" },
  description = { "string", "description argument given to redis.register_function must be a string" },
  callback = { "function", "callback argument given to redis.register_function must be a function" },
  flags = { "table", "flags argument to redis.register_function must be a table representing function flags" },
}

local function registration(count, first, second)
  if count < 1 or count > 2 then return nil, "wrong number of arguments to redis.register_function" end
  if count == 2 then
    if type(first) ~= "string" and type(first) ~= "number" then
      return nil, "first argument to redis.register_function must be a string"
    end
    if type(second) ~= "function" then return nil, "second argument to redis.register_function must be a function" end
    return { function_name = tostring(first), callback = second }
  end
  if type(first) ~= "table" then
    return nil, "calling redis.register_function with a single argument is only applicable to Lua table "
      .. "(representing named arguments)."
  end
  local entry = {}
  for name, value in pairs(first) do
    if type(name) ~= "string" then return nil, "named argument key given to redis.register_function is not a string" end
    local rule = NAMED[name:lower()]
    if not rule then return nil, "unknown argument given to redis.register_function" end
    if type(value) ~= rule[1] then return nil, rule[2] end
    entry[name:lower()] = value
  end
  if not entry.function_name then return nil, "redis.register_function must get a function name argument" end
  if not entry.callback then return nil, "redis.register_function must get a callback argument" end
  return entry
end

local loader = { log = redis.log }
for name, value in pairs(redis) do
  if name:find("^LOG_") or name:find("^REDIS_VERSION") then loader[name] = value end
end
function loader.register_function(...)
  if not registered then
    error(arguments_error("redis.register_function can only be called on FUNCTION LOAD command"))
  end
  local entry, problem = registration(select("#", ...), ...)
  if not entry then error(arguments_error(problem)) end
  if registered[entry.function_name] then error(arguments_error("Function already exists in the library")) end
  entry.flags = entry.flags or {}
  registered[entry.function_name] = entry
end
local loading_world = strict({ redis = read_only(strict(loader)) })
loading_world.server = loading_world.redis

-- It returns whether that has ended well, and the functions or what it has thrown.
local function load_library(chunk)
  local switch = { __index = loading_world, __newindex = refuse, __metatable = no_metatable }
  local globals, functions = setmetatable({}, switch), {}
  registered = functions
  local ok, thrown = pcall(setfenv(chunk, globals))
  registered, switch.__index = nil, world
  return ok, ok and functions or thrown
end

return run, load_library
