-- Declares and loads libshdict.so. To require the module loads nothing, because
-- the library's Go runtime would not survive nginx's fork.

local parts = ...
local ffi = require("ffi")

local system = parts.system

-- shdict.h and nginx.h, but with signed flags, as OpenResty's are. The item is
-- flattened, and its length split: to read 64 bits is to allocate, and so to run
-- finalizers.
if not pcall(ffi.typeof, "shdict_lua_number") then
    ffi.cdef([[
    typedef union { double value; struct { int32_t low, high; }; } shdict_lua_number;
    typedef struct { int32_t kind, boolean; double number; const char *data; size_t len; } shdict_value;
    typedef struct {
        int32_t kind, boolean;
        union { double number; struct { int32_t number_low, number_high; }; };
        const char *data; uint32_t len, len_high;
        int32_t flags, stale; void *spill;
    } shdict_item;
    typedef struct { const char *data; size_t len; } shdict_key;
    typedef struct { const char *dir; uint32_t opts, owner, mode, shards, lru, timeout_ms; } shdict_options;
    typedef struct { const char *site; int64_t size; uint32_t group, start, persist, was_native, wait_ms; } ngx_shdict_request;
    typedef struct { int32_t outcome, abandoned, emptied, resize, fd; char *note; } ngx_shdict_result;
    typedef struct { void *memory; size_t size; const int32_t *workers; int32_t worker_count, log, overwrite; } ngx_shdict_native;

    const char *shdict_strerror(int);
    const char *shdict_cause(int);
    void shdict_free(void *);
    int shdict_limit_threads(int);
    int shdict_attach(const char *, const shdict_options *, size_t, uint32_t *);
    int shdict_resize(const char *, int64_t, const shdict_options *, size_t, int64_t *);
    int shdict_close(uint32_t);
    int shdict_get(uint32_t, const char *, size_t, uint32_t, char *, size_t, shdict_item *);
    int shdict_set(uint32_t, const char *, size_t, const shdict_value *, int64_t, int32_t, uint32_t, int *);
    int shdict_delete(uint32_t, const char *, size_t);
    int shdict_incr(uint32_t, const char *, size_t, double, double, int64_t, uint32_t, shdict_lua_number *, int *);
    int shdict_cas(uint32_t, const char *, size_t, const shdict_value *, const shdict_value *, int64_t, int32_t, uint32_t);
    int shdict_ttl(uint32_t, const char *, size_t, int64_t *);
    int shdict_expire(uint32_t, const char *, size_t, int64_t);
    int shdict_touch(uint32_t, const char *, size_t, int64_t);
    int shdict_try_lock(uint32_t, const char *, size_t);
    int shdict_unlock(uint32_t, const char *, size_t);
    int shdict_delete_prefix(uint32_t, const char *, size_t, int64_t *);
    int shdict_push(uint32_t, const char *, size_t, const shdict_value *, int64_t, uint32_t, int64_t *);
    int shdict_pop(uint32_t, const char *, size_t, uint32_t, char *, size_t, shdict_item *);
    int shdict_llen(uint32_t, const char *, size_t, int64_t *);
    int shdict_flush_all(uint32_t);
    int shdict_flush_expired(uint32_t, int64_t, int64_t *);
    int shdict_get_keys(uint32_t, int64_t, shdict_key **, int64_t *);
    int shdict_capacity(uint32_t, int64_t *);
    int shdict_free_space(uint32_t, int64_t *);
    int shdict_stats(uint32_t, uint64_t *, size_t);

    int64_t *ngx_shdict_clock(void);
    int ngx_shdict_claim(const char *, const shdict_options *, const ngx_shdict_request *, ngx_shdict_result *);
    int ngx_shdict_copy(const char *, const shdict_options *, const ngx_shdict_native *, int64_t *);
    int ngx_shdict_await_followers(void);
    int ngx_shdict_retire(const char *, const char *);
    int ngx_shdict_sweep(const char *);
    ]])
end

-- The Go runtime aborts the process if it cannot open the files that it starts with.
local RUNTIME_FILES = 6

local path = (debug.getinfo(1, "S").source:match("^@(.*/)") or "./") .. "libshdict.so"

-- zones.lua sets on_gone, which is told the handle of a zone that has been deleted.
local library = {}

-- Opens the file in nginx's master. Workers inherit the descriptor, and so need
-- no access to the folder, as with load_module.
function library.open()
    if library.fd then return end
    library.fd = system.open(path)
    library.closer = library.fd and ffi.gc(ffi.new("int[1]", library.fd), function(fd) system.libc.close(fd[0]) end)
end

local function advice()
    if system.is_glibc() then
        return "libshdict.so belongs beside shdict.lua, where this process's user can read it"
    end
    return "the library needs glibc: musl, as in Alpine, cannot load a Go runtime"
end

-- Returns the library, or nil and the cause.
function library.load()
    if not system.can_open(RUNTIME_FILES) then
        return nil, "too many open files to load libshdict.so (in nginx, raise worker_rlimit_nofile)"
    end
    local ok, lib = pcall(ffi.load, path)
    if not ok then
        local cause = lib
        if library.fd then
            ok, lib = pcall(ffi.load, "/proc/self/fd/" .. library.fd)
        end
        if not ok then return nil, ("%s (%s)"):format(cause, advice()) end
    end
    if not pcall(function() return lib.ngx_shdict_copy end) then return nil, path .. " is older than shdict.lua" end
    -- Finalizers use these, when a closing Lua state can no longer look a name up.
    local _ = lib.shdict_close, lib.ngx_shdict_sweep, lib.ngx_shdict_retire, lib.shdict_cause
    lib.shdict_limit_threads(1) -- fails only after a fork, and then so does every call
    return lib
end

return library
