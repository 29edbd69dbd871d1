-- Makes the world that a script sees, and returns the function that runs it.
local host, keys, args = ...
local error, pcall, select, tostring, type = error, pcall, select, tostring, type

local function text_only(name, field)
  return function(text)
    if type(text) ~= "string" then error("wrong number or type of arguments to " .. name, 2) end
    return { [field] = text }
  end
end

local line = 1
local redis = {
  REDIS_VERSION = "7.0.15", REDIS_VERSION_NUM = 0x0007000f,
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  error_reply = text_only("error_reply", "err"),
  status_reply = text_only("status_reply", "ok"),
  sha1hex = host.sha1hex,
  log = function() end,
  replicate_commands = function() return true end,
  pcall = function(...) return (host.command(...)) end,
  call = function(...)
    local reply, at = host.command(...)
    if type(reply) == "table" and reply.err then
      line = at or line
      error(reply)
    end
    return reply
  end,
}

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
  if select("#", ...) == 2 and not (tonumber((...)) >= 0 and #list < 2 ^ 20) then error("position out of bounds", 2) end
  return insert(list, ...)
end)
rawset(string, "gfind", nil)
rawset(string, "dump", nil)

local function caught(ok, first, ...)
  if not ok and type(first) == "table" and first.err then return false, first.err end
  return ok, first, ...
end

local function handled(handler, ok, ...)
  if ok then return true, ... end
  return false, handler(...)
end

local world = {
  KEYS = keys, ARGV = args, redis = redis, bit = host.bit,
  cjson = { encode = host.encode, decode = host.decode, null = host.null },
  pcall = function(...) return caught(pcall(...)) end,
  -- Time is not checked inside a real handler.
  xpcall = function(body, handler) return handled(handler, pcall(body)) end,
}
for _, name in ipairs({
  "assert", "error", "getmetatable", "ipairs", "math", "next", "pairs", "rawequal", "rawget", "rawset", "select",
  "setmetatable", "string", "table", "tonumber", "tostring", "type", "unpack", "_VERSION",
}) do
  world[name] = _G[name]
end
world._G = world
setmetatable(world, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
  __newindex = function() error("Attempt to modify a readonly table", 2) end,
})

-- It returns the script's value, or else an error reply and the line that failed.
return function(script)
  local ok, value = pcall(setfenv(script, world))
  if ok then return value end
  if type(value) == "table" and value.err then return value, line end
  value = tostring(value)
  if value:sub(1, 17) == "not enough memory" or value:sub(1, 12) == "memory error" then error(value) end
  return { err = "ERR " .. value:sub(1, 1000) }, tonumber(value:sub(1, 30):match("^user_script:(%d+):")) or line
end
