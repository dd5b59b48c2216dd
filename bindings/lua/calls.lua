-- The library's functions, with Lua values for arguments and results. Each enters
-- Go once, and returns the text of a failure or nil, and then its results.
--
-- LuaJIT does not compile a loop with more than 15 tail calls. The parentheses in
-- "return (f())" keep a call from being one, so that a zone makes no more of them
-- than a native dict.

local parts = ...
local ffi = require("ffi")

local band, error, ffi_string, tonumber, type = bit.band, error, ffi.string, tonumber, type

local OK, FORKED, NO_ZONE = 0, 12, 14
local OWNER, NGINX_CLOCK = 128, 2 ^ 30
local NIL, STRING, NUMBER, BOOLEAN = 0, 1, 2, 3
local OUTCOMES = { [0] = "created", "kept", "shared" }
local STATS = {
    "capacity", "shards", "lazy_lru", "entries", "expired_entries", "pinned_entries",
    "used_bytes", "expired_bytes", "pinned_bytes", "free_bytes", "slack_bytes", "overhead_bytes",
    "hits", "misses", "writes", "evictions", "expirations", "refused", "lock_waits", "recoveries",
    "attached", "s3fifo",
}
local MAX_BUFFER = 1024 * 1024

local calls = {}
local lib, clock
local now = parts.nginx and parts.nginx.now

-- Arguments and results. No call yields, so one set serves every coroutine.
-- A finalizer may make a call too, so results are read before any allocation.
local new_value, old_value, item = ffi.new("shdict_value"), ffi.new("shdict_value"), ffi.new("shdict_item")
local int_box, count_box, number_box = ffi.new("int[1]"), ffi.new("int64_t[1]"), ffi.new("shdict_lua_number")
local buffer_size = 4096
local buffer = ffi.new("char[?]", buffer_size)

-- The codes below FORKED have one text each.
local texts = {}

local function load_library()
    if lib then return nil end
    local loaded, err = parts.library.load()
    if not loaded then return err end
    for rc = 1, FORKED - 1 do
        texts[rc] = ffi_string(loaded.shdict_strerror(rc))
    end
    lib, clock = loaded, loaded.ngx_shdict_clock()
end
jit.off(load_library)

-- The text of a code. A forked child can do nothing about its own: that raises.
local function failure(rc, handle)
    if rc == OK then return nil end
    local text = texts[rc] or ffi_string(lib.shdict_strerror(rc))
    if rc == FORKED then error("shdict: " .. text, 0) end
    if rc == NO_ZONE then parts.library.on_gone(handle) end
    return text
end

local function counted(rc, handle)
    if rc ~= OK then return (failure(rc, handle)) end
    return nil, tonumber(count_box[0])
end

-- In nginx a zone goes by nginx's cached time, as a native dict and ngx.now() do.
local function tick()
    if now then clock[0] = now() end
end

-- tick, for a call that takes a TTL. A zone's entry lives through its last
-- millisecond, and nginx's is gone in it, so this returns one less. As 0 means
-- never, a single millisecond is counted from the one before instead.
local function tick_for(ms)
    if not now then return ms end
    clock[0] = ms == 1 and now() - 1 or now()
    return ms > 1 and ms - 1 or ms
end

-- For the helper process, where nginx does not update its time.
local masters_time
local function masters_now() return masters_time end

function calls.set_time(ms)
    masters_time, now = ms, ms and masters_now
end

local function fill(c, value)
    local t = type(value)
    if t == "string" then
        c.kind, c.data, c.len = STRING, value, #value
    elseif t == "number" then
        c.kind, c.number = NUMBER, value
    elseif t == "boolean" then
        c.kind, c.boolean = BOOLEAN, value
    else
        c.kind = NIL
    end
end

-- A pointer in a struct does not keep a string from the collector. Passing the
-- string here after the call does.
local function keep_alive() end

-- LuaJIT keeps its pointers in the payloads of NaNs, so to load a NaN that another
-- program stored could forge one. The bits are looked at first.
local function is_nan(high, low)
    high = band(high, 0x7fffffff)
    return high >= 0x7ff00000 and (high > 0x7ff00000 or low ~= 0)
end

-- The value that a read left in item. A spill grows the buffer for next time.
local function item_value()
    local kind = item.kind
    if kind == NUMBER then
        return is_nan(item.number_high, item.number_low) and 0 / 0 or item.number
    elseif kind == BOOLEAN then
        return item.boolean ~= 0
    end
    local len = item.len
    if len <= buffer_size then return (ffi_string(buffer, len)) end
    local spill = item.spill
    local value = ffi_string(spill, len)
    lib.shdict_free(spill)
    if len <= MAX_BUFFER then
        local size = math.min(2 * len, MAX_BUFFER)
        buffer, buffer_size = ffi.new("char[?]", size), size
    end
    return value
end

function calls.get(handle, key, opts)
    tick()
    local rc = lib.shdict_get(handle, key, #key, opts, buffer, buffer_size, item)
    if rc ~= OK then return (failure(rc, handle)) end
    local flags, stale = item.flags, item.stale
    return nil, item_value(), flags, stale
end

function calls.set(handle, key, value, ms, flags, opts)
    ms = tick_for(ms)
    fill(new_value, value)
    local rc = lib.shdict_set(handle, key, #key, new_value, ms, flags, opts, int_box)
    local forcible = int_box[0] ~= 0
    keep_alive(value)
    return failure(rc, handle), forcible
end

function calls.delete(handle, key)
    tick()
    return (failure(lib.shdict_delete(handle, key, #key), handle))
end

function calls.incr(handle, key, delta, init, ms, opts)
    local rc = lib.shdict_incr(handle, key, #key, delta, init, tick_for(ms), opts, number_box, int_box)
    if rc ~= OK then return (failure(rc, handle)) end
    return nil, is_nan(number_box.high, number_box.low) and 0 / 0 or number_box.value, int_box[0] ~= 0
end

function calls.cas(handle, key, old, value, ms, flags)
    ms = tick_for(ms)
    fill(old_value, old)
    fill(new_value, value)
    local rc = lib.shdict_cas(handle, key, #key, old_value, new_value, ms, flags, 0)
    keep_alive(old, value)
    return (failure(rc, handle))
end

function calls.ttl(handle, key)
    tick()
    local err, ms = counted(lib.shdict_ttl(handle, key, #key, count_box), handle)
    if now and ms and ms > 1 then return nil, ms + 1 end -- what tick_for took off
    return err, ms
end

function calls.expire(handle, key, ms)
    return (failure(lib.shdict_expire(handle, key, #key, tick_for(ms)), handle))
end

function calls.touch(handle, key, ms)
    return (failure(lib.shdict_touch(handle, key, #key, tick_for(ms)), handle))
end

function calls.delete_prefix(handle, prefix)
    tick()
    return counted(lib.shdict_delete_prefix(handle, prefix, #prefix, count_box), handle)
end

function calls.try_lock(handle, name) return (failure(lib.shdict_try_lock(handle, name, #name), handle)) end
function calls.unlock(handle, name) return (failure(lib.shdict_unlock(handle, name, #name), handle)) end

function calls.push(handle, key, value, opts)
    tick()
    fill(new_value, value)
    local rc = lib.shdict_push(handle, key, #key, new_value, 0, opts, count_box)
    keep_alive(value)
    return counted(rc, handle)
end

function calls.pop(handle, key, opts)
    tick()
    local rc = lib.shdict_pop(handle, key, #key, opts, buffer, buffer_size, item)
    if rc ~= OK then return (failure(rc, handle)) end
    return nil, item_value()
end

function calls.llen(handle, key)
    tick()
    return counted(lib.shdict_llen(handle, key, #key, count_box), handle)
end

function calls.flush_all(handle)
    tick()
    return (failure(lib.shdict_flush_all(handle), handle))
end

function calls.flush_expired(handle, max)
    tick()
    return counted(lib.shdict_flush_expired(handle, max, count_box), handle)
end

function calls.get_keys(handle, max)
    local out, keys = ffi.new("shdict_key *[1]"), {}
    tick()
    local err, count = counted(lib.shdict_get_keys(handle, max, out, count_box), handle)
    if err then return err end
    local list = out[0]
    for i = 0, count - 1 do
        keys[i + 1] = ffi_string(list[i].data, list[i].len)
    end
    lib.shdict_free(list)
    return nil, keys
end

function calls.capacity(handle) return counted(lib.shdict_capacity(handle, count_box), handle) end
function calls.free_space(handle) return counted(lib.shdict_free_space(handle, count_box), handle) end

function calls.stats(handle)
    local fields, stats = ffi.new("uint64_t[?]", #STATS), {}
    tick()
    local rc = lib.shdict_stats(handle, fields, ffi.sizeof(fields))
    if rc ~= OK then return (failure(rc, handle)) end
    for i, name in ipairs(STATS) do
        stats[name] = tonumber(fields[i - 1])
    end
    stats.lazy_lru, stats.s3fifo = stats.lazy_lru ~= 0, stats.s3fifo ~= 0
    return nil, stats
end

function calls.close(handle) return (failure(lib.shdict_close(handle))) end

-- The calls below take no handle, and load the library. A spec describes a zone
-- by its name, its size and the values that options.lua gives.

local function options_of(spec, opts, ...)
    local options = ffi.new("shdict_options", spec.dir, opts + (spec.owner and OWNER or 0), spec.owner or 0)
    options.timeout_ms = spec.timeout or 0
    for _, field in ipairs({ ... }) do
        options[field] = spec[field] or 0
    end
    return options, ffi.sizeof(options)
end

local function cause(rc)
    if rc == OK or rc == FORKED then return (failure(rc)) end
    return ffi_string(lib.shdict_cause(rc))
end

function calls.attach(spec)
    local handle, options, size = ffi.new("uint32_t[1]"), options_of(spec, now and NGINX_CLOCK or 0)
    local err = load_library()
    if err then return err end
    tick()
    local rc = lib.shdict_attach(spec.name, options, size, handle)
    keep_alive(spec)
    return cause(rc), handle[0], rc == NO_ZONE
end

function calls.resize(spec)
    local dropped, options, size = ffi.new("int64_t[1]"), options_of(spec, 0, "shards", "lru")
    local err = load_library() or cause(lib.shdict_resize(spec.name, spec.size, options, size, dropped))
    keep_alive(spec)
    return err, tonumber(dropped[0])
end

function calls.claim(spec, request)
    local options, result = options_of(spec, 0, "mode", "shards", "lru"), ffi.new("ngx_shdict_result")
    local err = load_library()
        or cause(lib.ngx_shdict_claim(spec.name, options, ffi.new("ngx_shdict_request", request), result))
    keep_alive(spec, request)
    if err then return err end
    local note = ffi_string(result.note)
    lib.shdict_free(result.note)
    return nil, {
        outcome = OUTCOMES[result.outcome], fd = result.fd >= 0 and result.fd or nil, note = note,
        resize = result.resize, abandoned = result.abandoned ~= 0, emptied = result.emptied ~= 0,
    }
end

-- native is a ngx_shdict_native, with a number for the address and a list of workers.
-- Returns a failure or nil, and the count of entries that the zone had no room for.
function calls.copy(spec, native)
    local workers, refused = ffi.new("int32_t[?]", #native.workers, native.workers), ffi.new("int64_t[1]")
    local from = ffi.new("ngx_shdict_native", ffi.cast("void *", native.address), native.size, workers, #native.workers,
        native.log, native.overwrite)
    local err = load_library() or cause(lib.ngx_shdict_copy(spec.name, options_of(spec, 0), from, refused))
    keep_alive(spec, workers)
    return err, tonumber(refused[0])
end

function calls.await_followers()
    if lib then lib.ngx_shdict_await_followers() end
end

function calls.retire(spec)
    return load_library() or cause(lib.ngx_shdict_retire(spec.dir, spec.name))
end

function calls.sweep(dir)
    return load_library() or cause(lib.ngx_shdict_sweep(dir))
end

return calls
