-- The methods of ngx.shared.DICT, and those that a zone adds.
--
-- Each checks its arguments in the order, and with the words, of the native one.
-- Errors name the caller's line, so the level given to error() counts frames, and
-- tail calls are deliberate.

local parts = ...
local ffi = require("ffi")

local error, rawget, select, tonumber, tostring, type = error, rawget, select, tonumber, tostring, type
local floor, istype = math.floor, ffi.istype
local direct, logged, reach, zone_type = parts.calls, parts.writelog.calls, parts.zones.reach, parts.zones.type

local STALE, ADD, REPLACE, SAFE, INIT, FRONT, KEEP, DELETE = 1, 2, 4, 8, 32, 64, 256, 512
local NOT_FOUND, NO_MEMORY = "not found", "no memory"
local BAD_ZONE, BAD_EXPTIME = 'bad "zone" argument', 'bad "exptime" argument'
local NGINX_PAGE = 4096

-- For the methods that have no way to return a failure.
local function must(err, result)
    if err then error("shdict: " .. err, 3) end
    return result
end

local function result_or_failure(err, result)
    if err then return nil, err end
    return result
end

-- Returns the table of calls that reaches a zone, and their first argument.
local function route(zone)
    local handle = zone.handle
    if handle == 0 then return reach(zone) end
    if zone.log ~= 0 then return logged, zone end
    return direct, handle
end

local function route_of(self)
    local zone = type(self) == "table" and self[1]
    if not istype(zone_type, zone) then error(BAD_ZONE, 3) end
    local calls, handle = route(zone) -- no tail call: see calls.lua
    return calls, handle
end

local function key_of(key)
    if type(key) ~= "string" then
        if key == nil then return nil, "nil key" end
        key = tostring(key)
    end
    if #key == 0 then return nil, "empty key" end
    if #key > 65535 then return nil, "key too long" end
    return key
end

-- As in nginx, milliseconds are truncated, and a time that is negative, NaN or
-- beyond 64 bits means never. Unlike there, less than a millisecond is one.
local function millis(exptime)
    local ms = tonumber(exptime * 1000)
    if ms >= 1 and ms < 2 ^ 63 then return (floor(ms)) end
    return (ms > 0 and ms < 1) and 1 or 0
end

local int_box = ffi.new("int[1]")

local function set_int(n) int_box[0] = n end

-- Whatever the FFI makes an int of will do for flags; else nil and its complaint.
local function flags_of(flags)
    if not flags or type(flags) == "number" then return flags or 0 end
    local ok, err = pcall(set_int, flags)
    if ok then return int_box[0] end
    return nil, err:match("cannot convert .*") or err
end

local function storable(value)
    local t = type(value)
    return t == "string" or t == "number" or t == "boolean" or t == "nil"
end

local dict = {}
dict.__index = dict

local function read(self, key, opts)
    local calls, handle = route_of(self)
    local k, bad = key_of(key)
    if not k then return nil, bad end
    local err, value, flags, stale = calls.get(handle, k, opts)
    if err == NOT_FOUND then
        return nil
    elseif err then
        return nil, err
    elseif opts == STALE then
        return value, flags ~= 0 and flags or nil, stale ~= 0
    elseif flags ~= 0 then
        return value, flags
    end
    return value
end

local function store(self, opts, key, value, exptime, flags)
    local calls, handle = route_of(self)
    if exptime and exptime < 0 then error(BAD_EXPTIME, 2) end
    local k, err = key_of(key)
    if not k then return nil, err end
    if not storable(value) then return nil, "bad value type" end
    flags, err = flags_of(flags)
    if not flags then error("bad argument #10 to 'ngx_lua_ffi_shdict_store' (" .. err .. ")") end
    local forcible
    if value ~= nil then
        err, forcible = calls.set(handle, k, value, exptime and millis(exptime) or 0, flags, opts)
    elseif opts == 0 or opts == SAFE then
        err = calls.delete(handle, k)
    else
        err = "attempt to add or replace nil values"
    end
    return not err, err, forcible or false
end

function dict:get(key) return read(self, key, 0) end
function dict:get_stale(key) return read(self, key, STALE) end
function dict:set(key, value, exptime, flags) return store(self, 0, key, value, exptime, flags) end
function dict:safe_set(key, value, exptime, flags) return store(self, SAFE, key, value, exptime, flags) end
function dict:add(key, value, exptime, flags) return store(self, ADD, key, value, exptime, flags) end
function dict:safe_add(key, value, exptime, flags) return store(self, SAFE + ADD, key, value, exptime, flags) end
function dict:replace(key, value, exptime, flags) return store(self, REPLACE, key, value, exptime, flags) end
function dict:delete(key) return store(self, 0, key) end

local function number_of(name, arg)
    local n = tonumber(arg)
    if not n then error("bad " .. name .. " arg: number expected, got " .. type(arg), 3) end
    return n
end

function dict:incr(key, value, init, init_ttl)
    local calls, handle = route_of(self)
    local k, err = key_of(key)
    if not k then return nil, err end
    local delta = tonumber(value)
    if not delta then error("cannot convert 'nil' to 'double'") end
    init = init and number_of("init", init)
    local ms = 0
    if init_ttl ~= nil then
        init_ttl = number_of("init_ttl", init_ttl)
        if init_ttl < 0 then
            error('bad "init_ttl" argument', 2)
        elseif not init then
            error('must provide "init" when providing "init_ttl"', 2)
        end
        ms = millis(init_ttl)
    end
    local sum, forcible
    err, sum, forcible = calls.incr(handle, k, delta, init or 0, ms, init and INIT or 0)
    if err then
        return nil, err
    elseif init then
        return sum, nil, forcible
    end
    return sum
end

function dict:ttl(key)
    local calls, handle = route_of(self)
    local k, bad = key_of(key)
    if not k then return nil, bad end
    local err, ms = calls.ttl(handle, k)
    return result_or_failure(err, ms and ms / 1000)
end

function dict:expire(key, exptime)
    local calls, handle = route_of(self)
    if not exptime then error(BAD_EXPTIME, 2) end
    local k, err = key_of(key)
    if not k then return nil, err end
    return result_or_failure(calls.expire(handle, k, millis(exptime)), true)
end

function dict:flush_all()
    local calls, handle = route_of(self)
    must(calls.flush_all(handle))
end

function dict:capacity()
    local calls, handle = route_of(self)
    return (must(calls.capacity(handle)))
end

function dict:free_space()
    local calls, handle = route_of(self)
    return (must(calls.free_space(handle)))
end

-- The next seven methods are C functions in nginx: they count their arguments,
-- ignore metatables and complain as Lua's C API does.

local function raw_zone(self)
    local zone = type(self) == "table" and rawget(self, 1)
    return istype(zone_type, zone) and zone
end

-- To be called by an argument checker that a method has called.
local function bad_argument(position, expected, arg)
    local method = debug.getinfo(3, "n")
    local name, why = method.name or "?", expected .. " expected, got " .. type(arg)
    if method.namewhat == "method" then
        position = position - 1
    end
    if position == 0 then error(("calling '%s' on bad self"):format(name), 4) end
    error(("bad argument #%d to '%s' (%s)"):format(position, name, why), 4)
end

-- Returns the zone, the key and the value, or no zone and the text of a failure.
local function list_arguments(want, got, self, key, value)
    if got ~= want then error(("expecting %d arguments, but only seen %d"):format(want, got), 3) end
    local zone = raw_zone(self)
    if not zone then error(BAD_ZONE, 3) end
    local t = type(key)
    if t ~= "string" and t ~= "number" and t ~= "nil" then
        bad_argument(2, "string", key)
    end
    local k, err = key_of(key)
    return k and zone, k or err, value
end

-- nginx fails a push with false, not nil, where even an empty list has no room.
local function list_cannot_start(calls, handle, key)
    if calls.ttl(handle, key) ~= NOT_FOUND then return false end
    local err, free = calls.free_space(handle)
    return not err and free < #key + NGINX_PAGE
end

local function push(opts, zone, key, value)
    if not zone then return nil, key end
    if not storable(value) then return nil, "bad value type" end
    local calls, handle = route(zone)
    local err, length = calls.push(handle, key, value, opts)
    if err == NO_MEMORY and list_cannot_start(calls, handle, key) then return false, err end
    return result_or_failure(err, length)
end

local function pop(opts, zone, key)
    if not zone then return nil, key end
    local calls, handle = route(zone)
    local err, value = calls.pop(handle, key, opts)
    if err == NOT_FOUND then return nil end
    return result_or_failure(err, value)
end

function dict.lpush(...) return push(FRONT, list_arguments(3, select("#", ...), ...)) end
function dict.rpush(...) return push(0, list_arguments(3, select("#", ...), ...)) end
function dict.lpop(...) return pop(FRONT, list_arguments(2, select("#", ...), ...)) end
function dict.rpop(...) return pop(0, list_arguments(2, select("#", ...), ...)) end

function dict.llen(...)
    local zone, key = list_arguments(2, select("#", ...), ...)
    if not zone then return nil, key end
    local calls, handle = route(zone)
    return result_or_failure(calls.llen(handle, key))
end

-- Returns the zone and the count, cut to a C int; below 1 it means all.
local function count_arguments(default, got, self, count)
    if got ~= 1 and got ~= 2 then
        error("expecting 1 or 2 argument(s), but saw " .. got, 3)
    elseif type(self) ~= "table" then
        bad_argument(1, "table", self)
    end
    local zone = raw_zone(self)
    if not zone then
        error("bad user data for the ngx_shm_zone_t pointer", 3)
    elseif got == 1 then
        return zone, default
    end
    local n = type(count) ~= "cdata" and tonumber(count)
    if not n then
        bad_argument(2, "number", count)
    end
    return zone, math.max(tonumber(ffi.cast("int32_t", ffi.cast("int64_t", n))), 0)
end

function dict.flush_expired(...)
    local zone, max = count_arguments(0, select("#", ...), ...)
    local calls, handle = route(zone)
    return (must(calls.flush_expired(handle, max)))
end

function dict.get_keys(...)
    local zone, max = count_arguments(1024, select("#", ...), ...)
    local calls, handle = route(zone)
    return (must(calls.get_keys(handle, max)))
end

-- Beyond ngx.shared.DICT.

function dict:get_and_delete(key) return read(self, key, DELETE) end
function dict:replace_value(key, value) return store(self, REPLACE + KEEP, key, value) end

function dict:touch(key, exptime)
    local calls, handle = route_of(self)
    if type(exptime) ~= "number" or not (exptime >= 0) then error(BAD_EXPTIME, 2) end
    local k, err = key_of(key)
    if not k then return nil, err end
    return result_or_failure(calls.touch(handle, k, millis(exptime)), true)
end

-- An empty prefix is refused as an empty key is: it is more often a slip than a flush.
function dict:delete_prefix(prefix)
    local calls, handle = route_of(self)
    local k, err = key_of(prefix)
    if not k then return nil, err end
    return result_or_failure(calls.delete_prefix(handle, k))
end

local function on_lock(self, call, name)
    local calls, handle = route_of(self)
    local k, err = key_of(name)
    if not k then return nil, err end
    return result_or_failure(calls[call](handle, k), true)
end

function dict:try_lock(name) return on_lock(self, "try_lock", name) end
function dict:unlock(name) return on_lock(self, "unlock", name) end

function dict:cas(key, old, value, exptime, flags)
    local calls, handle = route_of(self)
    if exptime and (type(exptime) ~= "number" or exptime < 0) then
        error(BAD_EXPTIME, 2)
    elseif flags and type(flags) ~= "number" then
        error('bad "flags" argument', 2)
    end
    local k, err = key_of(key)
    if not k then return nil, err end
    if not (storable(old) and storable(value)) then return nil, "bad value type" end
    err = calls.cas(handle, k, old, value, millis(exptime or 0), flags or 0)
    if err then return false, err end
    return true
end

function dict:stats()
    local calls, handle = route_of(self)
    return result_or_failure(calls.stats(handle))
end

return dict
