-- ngx.shared.DICT over shdict's zones, for OpenResty and plain LuaJIT.
--
--     init_worker_by_lua_block { ngx.shared.dogs = require("shdict").attach("dogs") }
--
-- libshdict.so must lie beside this file. The first attach loads it; require
-- does not, because the library's Go runtime would not survive nginx's fork.
--
-- Each method checks its arguments in the order, and with the words, of the
-- native one, and then enters Go once. Errors name the caller's line, so the
-- level given to error() counts frames, and tail calls are deliberate.

local ffi = require("ffi")

local error, rawget, select, tonumber, tostring, type = error, rawget, select, tonumber, tostring, type
local ffi_string, istype = ffi.string, ffi.istype

-- shdict.h, but with signed flags, as OpenResty's are. The item is flattened, and
-- its length split: to read 64 bits is to allocate, and so to run finalizers.
-- A module can be loaded twice; a struct cannot be declared twice.
if not pcall(ffi.typeof, "shdict_lua_zone") then
    ffi.cdef([[
    typedef struct { uint32_t handle; } shdict_lua_zone;
    typedef struct { int32_t kind, boolean; double number; const char *data; size_t len; } shdict_value;
    typedef struct {
        int32_t kind, boolean; double number; const char *data; uint32_t len, len_high;
        int32_t flags, stale; void *spill;
    } shdict_item;
    typedef struct { const char *data; size_t len; } shdict_key;
    typedef struct { const char *dir; uint32_t opts, owner; } shdict_options;

    int shdict_abi(void);
    const char *shdict_strerror(int);
    void shdict_free(void *);
    int shdict_limit_threads(int);
    int shdict_attach(const char *, const shdict_options *, size_t, uint32_t *);
    int shdict_close(uint32_t);
    int shdict_get(uint32_t, const char *, size_t, uint32_t, char *, size_t, shdict_item *);
    int shdict_set(uint32_t, const char *, size_t, const shdict_value *, int64_t, int32_t, uint32_t, int *);
    int shdict_delete(uint32_t, const char *, size_t);
    int shdict_incr(uint32_t, const char *, size_t, double, double, int64_t, uint32_t, double *, int *);
    int shdict_cas(uint32_t, const char *, size_t, const shdict_value *, const shdict_value *, int64_t, int32_t, uint32_t);
    int shdict_ttl(uint32_t, const char *, size_t, int64_t *);
    int shdict_expire(uint32_t, const char *, size_t, int64_t);
    int shdict_push(uint32_t, const char *, size_t, const shdict_value *, int64_t, uint32_t, int64_t *);
    int shdict_pop(uint32_t, const char *, size_t, uint32_t, char *, size_t, shdict_item *);
    int shdict_llen(uint32_t, const char *, size_t, int64_t *);
    int shdict_flush_all(uint32_t);
    int shdict_flush_expired(uint32_t, int64_t, int64_t *);
    int shdict_get_keys(uint32_t, int64_t, shdict_key **, int64_t *);
    int shdict_capacity(uint32_t, int64_t *);
    int shdict_free_space(uint32_t, int64_t *);
    int shdict_stats(uint32_t, uint64_t *, size_t);
    ]])
end

local ABI = 1
local OK, NOT_FOUND, NO_MEMORY, FORKED = 0, 1, 3, 12
local STALE, ADD, REPLACE, SAFE, INIT, FRONT, OWNER = 1, 2, 4, 8, 32, 64, 128
local NIL, STRING, NUMBER, BOOLEAN = 0, 1, 2, 3
local STATS = {
    "capacity", "shards", "lazy_lru", "entries", "expired_entries", "pinned_entries",
    "used_bytes", "expired_bytes", "pinned_bytes", "free_bytes", "slack_bytes", "overhead_bytes",
    "hits", "misses", "writes", "evictions", "expirations", "refused", "lock_waits", "recoveries",
    "attached",
}
local BAD_ZONE, BAD_EXPTIME = 'bad "zone" argument', 'bad "exptime" argument'
local MAX_BUFFER, NGINX_PAGE = 1024 * 1024, 4096

local library_path = (debug.getinfo(1, "S").source:match("^@(.*/)") or "./") .. "libshdict.so"
local lib

-- Arguments and results. No method yields, so one set serves every coroutine.
-- A finalizer may call a method too, so results are read before any allocation.
local zone_type = ffi.typeof("shdict_lua_zone")
local new_value, old_value, item = ffi.new("shdict_value"), ffi.new("shdict_value"), ffi.new("shdict_item")
local int_box, count_box, number_box = ffi.new("int[1]"), ffi.new("int64_t[1]"), ffi.new("double[1]")
local buffer_size = 4096
local buffer = ffi.new("char[?]", buffer_size)

-- The text of a failure. A forked child can do nothing about its own: that raises.
local function reason(rc)
    local text = ffi_string(lib.shdict_strerror(rc))
    if rc == FORKED then error("shdict: " .. text, 0) end
    return text
end

-- For the methods that have no way to return a failure.
local function must(rc)
    if rc ~= OK then error("shdict: " .. reason(rc), 3) end
end

local function counted(rc)
    if rc ~= OK then return nil, reason(rc) end
    return tonumber(count_box[0])
end

local function handle_of(self)
    local zone = type(self) == "table" and self[1]
    if not istype(zone_type, zone) then error(BAD_ZONE, 3) end
    return zone.handle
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
    if ms >= 1 and ms < 2 ^ 63 then return ms end
    return (ms > 0 and ms < 1) and 1 or 0
end

local function set_int(n) int_box[0] = n end

-- Whatever the FFI makes an int of will do for flags; else nil and its complaint.
local function flags_of(flags)
    if not flags or type(flags) == "number" then return flags or 0 end
    local ok, err = pcall(set_int, flags)
    if ok then return int_box[0] end
    return nil, err:match("cannot convert .*") or err
end

-- Fills a shdict_value, or returns false for a type that no zone holds.
local function fill(c, value)
    local t = type(value)
    if t == "string" then
        c.kind, c.data, c.len = STRING, value, #value
    elseif t == "number" then
        c.kind, c.number = NUMBER, value
    elseif t == "boolean" then
        c.kind, c.boolean = BOOLEAN, value
    elseif t == "nil" then
        c.kind = NIL
    else
        return false
    end
    return true
end

-- A pointer in a struct does not keep a string from the collector. Passing the
-- string here after the call does.
local function keep_alive() end

-- The value that a read left in item. A spill grows the buffer for next time.
local function item_value()
    local kind = item.kind
    if kind == NUMBER then
        return item.number
    elseif kind == BOOLEAN then
        return item.boolean ~= 0
    end
    local len = item.len
    if len <= buffer_size then return ffi_string(buffer, len) end
    local spill = item.spill
    local value = ffi_string(spill, len)
    lib.shdict_free(spill)
    if len <= MAX_BUFFER then
        local size = math.min(2 * len, MAX_BUFFER)
        buffer, buffer_size = ffi.new("char[?]", size), size
    end
    return value
end

local dict = {}
dict.__index = dict

local function read(self, key, opts)
    local handle = handle_of(self)
    local k, err = key_of(key)
    if not k then return nil, err end
    local rc = lib.shdict_get(handle, k, #k, opts, buffer, buffer_size, item)
    if rc == NOT_FOUND then return nil end
    if rc ~= OK then return nil, reason(rc) end
    local flags, stale = item.flags, item.stale
    local value = item_value()
    if opts == STALE then
        return value, flags ~= 0 and flags or nil, stale ~= 0
    elseif flags ~= 0 then
        return value, flags
    end
    return value
end

local function store(self, opts, key, value, exptime, flags)
    local handle = handle_of(self)
    if exptime and exptime < 0 then error(BAD_EXPTIME, 2) end
    local k, err = key_of(key)
    if not k then return nil, err end
    if not fill(new_value, value) then return nil, "bad value type" end
    flags, err = flags_of(flags)
    if not flags then error("bad argument #10 to 'ngx_lua_ffi_shdict_store' (" .. err .. ")") end
    local rc
    local forcible = false
    if value ~= nil then
        rc = lib.shdict_set(handle, k, #k, new_value, exptime and millis(exptime) or 0, flags, opts, int_box)
        keep_alive(value)
        forcible = int_box[0] ~= 0
    elseif opts == 0 or opts == SAFE then
        rc = lib.shdict_delete(handle, k, #k)
    else
        return false, "attempt to add or replace nil values", false
    end
    if rc ~= OK then return false, reason(rc), forcible end
    return true, nil, forcible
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
    local handle = handle_of(self)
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
    local rc = lib.shdict_incr(handle, k, #k, delta, init or 0, ms, init and INIT or 0, number_box, int_box)
    if rc ~= OK then
        return nil, reason(rc)
    elseif init then
        return number_box[0], nil, int_box[0] ~= 0
    end
    return number_box[0]
end

function dict:ttl(key)
    local handle = handle_of(self)
    local k, err = key_of(key)
    if not k then return nil, err end
    local rc = lib.shdict_ttl(handle, k, #k, count_box)
    if rc ~= OK then return nil, reason(rc) end
    return tonumber(count_box[0]) / 1000
end

function dict:expire(key, exptime)
    local handle = handle_of(self)
    if not exptime then error(BAD_EXPTIME, 2) end
    local k, err = key_of(key)
    if not k then return nil, err end
    local rc = lib.shdict_expire(handle, k, #k, millis(exptime))
    if rc ~= OK then return nil, reason(rc) end
    return true
end

function dict:flush_all()
    must(lib.shdict_flush_all(handle_of(self)))
end

function dict:capacity()
    must(lib.shdict_capacity(handle_of(self), count_box))
    return tonumber(count_box[0])
end

function dict:free_space()
    must(lib.shdict_free_space(handle_of(self), count_box))
    return tonumber(count_box[0])
end

-- The next seven methods are C functions in nginx: they count their arguments,
-- ignore metatables and complain as Lua's C API does.

local function raw_handle(self)
    local zone = type(self) == "table" and rawget(self, 1)
    return istype(zone_type, zone) and zone.handle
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

-- Returns the handle, the key and the value, or no handle and the text of a failure.
local function list_arguments(want, got, self, key, value)
    if got ~= want then error(("expecting %d arguments, but only seen %d"):format(want, got), 3) end
    local handle = raw_handle(self)
    if not handle then error(BAD_ZONE, 3) end
    local t = type(key)
    if t ~= "string" and t ~= "number" and t ~= "nil" then
        bad_argument(2, "string", key)
    end
    local k, err = key_of(key)
    return k and handle, k or err, value
end

-- nginx fails a push with false, not nil, where even an empty list has no room.
local function list_cannot_start(handle, key)
    return lib.shdict_ttl(handle, key, #key, nil) == NOT_FOUND
        and lib.shdict_free_space(handle, count_box) == OK and count_box[0] < #key + NGINX_PAGE
end

local function push(opts, handle, key, value)
    if not handle then return nil, key end
    if not fill(new_value, value) then return nil, "bad value type" end
    local rc = lib.shdict_push(handle, key, #key, new_value, 0, opts, count_box)
    keep_alive(value)
    if rc == NO_MEMORY and list_cannot_start(handle, key) then return false, reason(rc) end
    return counted(rc)
end

local function pop(opts, handle, key)
    if not handle then return nil, key end
    local rc = lib.shdict_pop(handle, key, #key, opts, buffer, buffer_size, item)
    if rc == NOT_FOUND then return nil end
    if rc ~= OK then return nil, reason(rc) end
    return item_value()
end

function dict.lpush(...) return push(FRONT, list_arguments(3, select("#", ...), ...)) end
function dict.rpush(...) return push(0, list_arguments(3, select("#", ...), ...)) end
function dict.lpop(...) return pop(FRONT, list_arguments(2, select("#", ...), ...)) end
function dict.rpop(...) return pop(0, list_arguments(2, select("#", ...), ...)) end

function dict.llen(...)
    local handle, key = list_arguments(2, select("#", ...), ...)
    if not handle then return nil, key end
    return counted(lib.shdict_llen(handle, key, #key, count_box))
end

-- Returns the handle and the count, cut to a C int; below 1 it means all.
local function count_arguments(default, got, self, count)
    if got ~= 1 and got ~= 2 then
        error("expecting 1 or 2 argument(s), but saw " .. got, 3)
    elseif type(self) ~= "table" then
        bad_argument(1, "table", self)
    end
    local handle = raw_handle(self)
    if not handle then
        error("bad user data for the ngx_shm_zone_t pointer", 3)
    elseif got == 1 then
        return handle, default
    end
    local n = type(count) ~= "cdata" and tonumber(count)
    if not n then
        bad_argument(2, "number", count)
    end
    return handle, math.max(tonumber(ffi.cast("int32_t", ffi.cast("int64_t", n))), 0)
end

function dict.flush_expired(...)
    local handle, max = count_arguments(0, select("#", ...), ...)
    must(lib.shdict_flush_expired(handle, max, count_box))
    return tonumber(count_box[0])
end

function dict.get_keys(...)
    local handle, max = count_arguments(1024, select("#", ...), ...)
    local out, keys = ffi.new("shdict_key *[1]"), {}
    must(lib.shdict_get_keys(handle, max, out, count_box))
    local count, list = tonumber(count_box[0]), out[0]
    for i = 0, count - 1 do
        keys[i + 1] = ffi_string(list[i].data, list[i].len)
    end
    lib.shdict_free(list)
    return keys
end

-- Beyond ngx.shared.DICT.

function dict:cas(key, old, value, exptime, flags)
    local handle = handle_of(self)
    if exptime and (type(exptime) ~= "number" or exptime < 0) then
        error(BAD_EXPTIME, 2)
    elseif flags and type(flags) ~= "number" then
        error('bad "flags" argument', 2)
    end
    local k, err = key_of(key)
    if not k then return nil, err end
    if not (fill(old_value, old) and fill(new_value, value)) then return nil, "bad value type" end
    local rc = lib.shdict_cas(handle, k, #k, old_value, new_value, millis(exptime or 0), flags or 0, 0)
    keep_alive(old, value)
    if rc ~= OK then return false, reason(rc) end
    return true
end

function dict:stats()
    local fields, stats = ffi.new("uint64_t[?]", #STATS), {}
    local rc = lib.shdict_stats(handle_of(self), fields, ffi.sizeof(fields))
    if rc ~= OK then return nil, reason(rc) end
    for i, name in ipairs(STATS) do
        stats[name] = tonumber(fields[i - 1])
    end
    stats.lazy_lru = stats.lazy_lru ~= 0
    return stats
end

local function load_library()
    local ok, loaded = pcall(ffi.load, library_path)
    if not ok then
        error(("shdict: %s (libshdict.so belongs beside shdict.lua, where this process's user can read it)")
            :format(loaded), 3)
    elseif loaded.shdict_abi() < ABI then
        error("shdict: " .. library_path .. " is older than shdict.lua", 3)
    end
    lib = loaded
    lib.shdict_limit_threads(1) -- fails only after a fork, and then so does attach
end

local function is_c_string(s)
    return type(s) == "string" and s ~= "" and not s:find("\0", 1, true)
end

local option_rules = {
    dir = { "a path", is_c_string },
    owner = { "a numeric user id", function(n) return type(n) == "number" and n >= 0 and n < 2 ^ 32 and n % 1 == 0 end },
}

local function check_options(options)
    if type(options) ~= "table" then
        error("shdict: attach takes a table of options, not a " .. type(options), 3)
    end
    for name, value in pairs(options) do
        local rule = option_rules[name]
        if not rule then
            error(("shdict: attach has no option %q, only dir and owner"):format(tostring(name)), 3)
        elseif not rule[2](value) then
            error(("shdict: the option %s must be %s"):format(name, rule[1]), 3)
        end
    end
end

-- Closes a handle when its Lua state ends, as one does after each request with
-- lua_code_cache off.
local function close(zone)
    lib.shdict_close(zone.handle)
end

local attached = {}

-- attach returns the dict of an existing zone, the same one for the same
-- arguments. It raises on failure, since its result is usually just assigned.
local function attach(name, options)
    local ngx = rawget(_G, "ngx")
    if type(ngx) == "table" and ngx.get_phase and ngx.get_phase() == "init" then
        error("shdict: cannot attach in init_by_lua, which runs in nginx's master: the library's Go runtime "
            .. "would not survive the fork. Attach in init_worker_by_lua", 2)
    elseif not is_c_string(name) then
        error("shdict: attach needs the name of a zone", 2)
    end
    options = options == nil and {} or options
    check_options(options)
    local dir, owner = options.dir, options.owner
    local id = table.concat({ name, dir or "", owner or "" }, "\0")
    if not attached[id] then
        if not lib then
            load_library()
        end
        local c_options = ffi.new("shdict_options", dir, owner and OWNER or 0, owner or 0)
        local handle = ffi.new("uint32_t[1]")
        must(lib.shdict_attach(name, c_options, ffi.sizeof(c_options), handle))
        keep_alive(dir)
        attached[id] = setmetatable({ ffi.gc(zone_type(handle[0]), close) }, dict)
    end
    return attached[id]
end

return { attach = attach }
