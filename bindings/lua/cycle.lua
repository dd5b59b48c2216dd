-- nginx's cycle: the configuration that it is reading, with that configuration's
-- modules and shared memory. Lua's API has no hook for "this configuration is in force",
-- nor a second one for a worker's start. So this part adds a module to the cycle, as
-- load_module would. All of it ends with the cycle, also when a reload fails.

local parts = ...
local ffi = require("ffi")

local nginx, system = parts.nginx, parts.system
if not nginx then return false end

jit.off(true, true) -- it all runs once

local C = ffi.C

if not pcall(ffi.typeof, "shdict_lua_module") then
    ffi.cdef([[
    typedef struct { /* ngx_module_t, and then what only ours has */
        uintptr_t ctx_index, index;
        const char *name;
        uintptr_t spare0, spare1, version, signature, ctx, commands, type, init_master;
        void *init_module, *init_process;
        uintptr_t other_hooks[12];
        char own_name[8];
        const char *notes; size_t notes_len;
    } shdict_lua_module;
    typedef struct { /* ngx_shm_zone_t */
        void *data, *addr; size_t size, name_len; const char *name; uintptr_t log, exists, init;
        void *tag; uintptr_t sync, noreuse;
    } shdict_lua_shm;
    typedef struct shdict_lua_part { shdict_lua_shm *elts; uintptr_t count; struct shdict_lua_part *next; } shdict_lua_part;
    typedef struct { /* ngx_cycle_t, from its field shared_memory on */
        void *last; shdict_lua_part zones; size_t zone_size, zones_allocated; void *pool;
        uintptr_t connection_n, files_n;
        void *connections, *read_events, *write_events, *old_cycle;
    } shdict_lua_cycle_tail;

    extern uintptr_t shdict_lua_max_module asm("ngx_max_module");
    void *shdict_lua_pcalloc(void *, size_t) asm("ngx_pcalloc");
    void *shdict_lua_relay_newstate(void) asm("luaL_newstate");
    void shdict_lua_relay_openlibs(void *) asm("luaL_openlibs");
    int shdict_lua_relay_loadstring(void *, const char *) asm("luaL_loadstring");
    int shdict_lua_relay_pcall(void *, int, int, int) asm("lua_pcall");
    void shdict_lua_relay_close(void *) asm("lua_close");
    ]])
end

local NAME = "shdict"

-- Fields have been added to ngx_cycle_t, so two are found by what they hold, among so many words.
local SEARCH_WORDS = 72

local function words(pointer) return ffi.cast("void **", pointer) end

local current = C.shdict_lua_cycle
local modules, tail_at

local function tail_of(some_cycle) return ffi.cast("shdict_lua_cycle_tail *", words(some_cycle) + tail_at) end

local cycle = {}

-- Reports whether this nginx's cycle is laid out as expected. All that follows needs that.
function cycle.known()
    current = modules and current or C.shdict_lua_cycle
    local core, pool = ffi.cast("void *", C.shdict_lua_core_module), words(current)[1]
    for i = 2, SEARCH_WORDS do
        if modules and tail_at then break end
        local word, tail = words(current)[i], ffi.cast("shdict_lua_cycle_tail *", words(current) + i)
        if not modules and ffi.cast("uintptr_t", word) % 8 == 0 and system.readable(word) and words(word)[0] == core then
            modules = ffi.cast("shdict_lua_module **", word)
        elseif modules and tail.zone_size == ffi.sizeof("shdict_lua_shm") and tail.pool == pool then
            tail_at = i
        end
    end
    return tail_at ~= nil
end

-- Whether nginx is still reading this configuration. With lua_code_cache off,
-- init_by_lua runs again for each request.
function cycle.is_starting() return not nginx.is_worker() and tail_of(current).connections == nil end

local function find_memory(some_cycle, name)
    local part = some_cycle ~= nil and tail_of(some_cycle).zones or nil
    while part ~= nil do
        for i = 0, tonumber(part.count) - 1 do
            local shm = part.elts + i
            if ffi.string(shm.name, shm.name_len) == name then return shm end
        end
        part = part.next
    end
end

-- Returns nginx's shared memory of that name, and that of the cycle before a reload. Either may be nil.
function cycle.memory(name)
    return find_memory(current, name), cycle.is_starting() and find_memory(tail_of(current).old_cycle, name) or nil
end

-- Iterates over the cycle's modules, and gives the name and the module.
function cycle.modules()
    local i = -1
    return function()
        i = i + 1
        if modules[i] ~= nil then return modules[i].name ~= nil and ffi.string(modules[i].name) or "", modules[i] end
    end
end

-- Whether the configuration has the top-level block of a module, such as stream {}.
function cycle.has_block(module) return current.conf_ctx[module.index] ~= nil end

-- An FFI callback runs on the coroutine that last used the FFI, even if that has been
-- collected since. So the module's hooks are callbacks of a second Lua state, which has
-- no coroutines. They call the function that lies on the stack of a thread of this state.
local RELAY = [[
    local ffi = require("ffi")
    ffi.cdef("void lua_pushvalue(void *, int); void lua_pushinteger(void *, intptr_t); int lua_pcall(void *, int, int, int);")
    jit.off()
    local thread, hooks = ffi.cast("void *", %pULL), ffi.cast("void **", %s)
    for hook = 0, 1 do
        hooks[hook] = ffi.cast("intptr_t (*)(void *)", function()
            ffi.C.lua_pushvalue(thread, 1)
            ffi.C.lua_pushinteger(thread, hook)
            ffi.C.lua_pcall(thread, 1, 0, 0)
            return 0
        end)
    end
]]

local COMMIT, WORKER_START = 0, 1
local handlers = { [COMMIT] = {}, [WORKER_START] = {} }

local function run_handlers(hook)
    local in_force = C.shdict_lua_cycle
    C.shdict_lua_cycle = current -- for ngx.log, as during init_by_lua
    for _, handler in ipairs(handlers[hook]) do
        local ok, err = pcall(handler)
        if not ok then ngx.log(ngx.ERR, "shdict: ", err) end
    end
    C.shdict_lua_cycle = in_force
end

local module, notes = nil, ""

local function add_module()
    local count = 0
    for _ in cycle.modules() do
        count = count + 1
    end
    local added = ffi.cast("shdict_lua_module *", C.shdict_lua_pcalloc(words(current)[1], ffi.sizeof("shdict_lua_module")))
    local relay = count < C.shdict_lua_max_module and added ~= nil and C.shdict_lua_relay_newstate() or nil
    if relay == nil then return nil end

    -- The cycle can outlast this state: nginx's cache manager closes it as it starts.
    local thread, close = coroutine.create(run_handlers), C.shdict_lua_relay_close
    cycle.closer = newproxy(true)
    getmetatable(cycle.closer).__gc = function()
        added.init_module, added.init_process, added.notes_len, thread = nil, nil, 0, nil
        close(relay)
    end
    debug.getregistry()[cycle] = true

    C.shdict_lua_relay_openlibs(relay)
    local source = RELAY:format(thread, ffi.cast("uintptr_t", added) + ffi.offsetof("shdict_lua_module", "init_module"))
    if C.shdict_lua_relay_loadstring(relay, source) ~= 0 or C.shdict_lua_relay_pcall(relay, 0, 0, 0) ~= 0 then return nil end
    added.own_name = NAME
    added.name, modules[count] = added.own_name, added
    return added
end

-- Adds the module unless it is there, and reports whether the functions below will work.
function cycle.hook()
    if module == nil then module = cycle.known() and cycle.is_starting() and add_module() or false end
    return module ~= false
end

-- handler runs in the master once the start or the reload can no longer fail, and
-- before nginx frees the old cycle's shared memory.
function cycle.on_commit(handler) table.insert(handlers[COMMIT], handler) end

-- handler runs in each worker after init_worker_by_lua, and before its first connection.
function cycle.on_worker_start(handler) table.insert(handlers[WORKER_START], handler) end

-- http {} and stream {} each have a Lua state. A note under a name is for all states of the cycle to read.
function cycle.add_note(name, text)
    notes = notes .. name .. "\0" .. text .. "\0"
    module.notes, module.notes_len = notes, #notes
end

function cycle.notes(name)
    local found = {}
    for module_name, other in cycle.modules() do
        if module_name == NAME and other.notes_len > 0 then
            for key, text in ffi.string(other.notes, other.notes_len):gmatch("(%Z*)%z(%Z*)%z") do
                if key == name then found[#found + 1] = text end
            end
        end
    end
    return found
end

return cycle
