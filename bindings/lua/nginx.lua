-- What the module knows about the nginx that it runs in. Lua's API does not tell
-- these things, so they are read from the variables that nginx exports to its
-- modules. Outside nginx this part is false.

local parts = ...
local ffi = require("ffi")

local system = parts.system
local C, libc = ffi.C, system.libc

-- Only the first fields of each struct. The clocks are split into halves, since
-- to read 64 bits is to allocate.
if not pcall(ffi.typeof, "shdict_lua_command") then
    ffi.cdef([[
    typedef struct { size_t len; const char *name; uintptr_t type, set, conf, offset, post; } shdict_lua_command;
    typedef struct { const char *name; uint32_t uid, gid; } shdict_lua_user;

    extern struct {
        uintptr_t ctx_index, index, name, spare0, spare1, version, signature, ctx;
        shdict_lua_command *commands;
    } shdict_lua_core_module asm("ngx_core_module");
    extern struct { char **conf_ctx; } *shdict_lua_cycle asm("ngx_cycle");
    extern struct { uint32_t sec, sec_high, msec; } *shdict_lua_wall asm("ngx_cached_time");
    extern struct { uint32_t low, high; } shdict_lua_monotonic asm("ngx_current_msec");
    extern uint32_t shdict_lua_event_flags asm("ngx_event_flags");
    extern uint32_t shdict_lua_process asm("ngx_process");
    extern uint32_t shdict_lua_inherited asm("ngx_inherited");
    extern uint32_t shdict_lua_test_config asm("ngx_test_config");
    extern const char **shdict_lua_argv asm("ngx_argv");
    extern int shdict_lua_argc asm("ngx_argc");
    extern int shdict_lua_quit asm("ngx_quit");
    extern int shdict_lua_terminate asm("ngx_terminate");
    extern int shdict_lua_last_process asm("ngx_last_process");
    extern struct {
        int32_t pid, status, channel[2];
        uintptr_t proc, data, name;
        unsigned respawn:1, just_spawn:1, detached:1, exiting:1, exited:1;
    } shdict_lua_processes[1024] asm("ngx_processes");
    void shdict_lua_setproctitle(const char *) asm("ngx_setproctitle");
    ]])
end

local ngx = rawget(_G, "ngx")
if type(ngx) ~= "table" or not pcall(function() return C.shdict_lua_event_flags end) then return false end

local SINGLE, MASTER, SIGNALLER = 0, 1, 2 -- ngx_process, which is SINGLE during any start

local nginx = {}

-- Whether this process may yet fork workers or a daemon: it has no event loop.
function nginx.will_fork() return C.shdict_lua_event_flags == 0 end

-- Whether this is a process that a master has started.
function nginx.is_worker() return C.shdict_lua_process > SIGNALLER end

-- Whether this is a master that has started and is not stopping.
function nginx.goes_on()
    local started = C.shdict_lua_process == MASTER or C.shdict_lua_process == SINGLE and not nginx.will_fork()
    return started and C.shdict_lua_quit == 0 and C.shdict_lua_terminate == 0
end

-- Returns the ids of the master's children, but for the new master of an upgrade.
function nginx.workers()
    local pids = {}
    for i = 0, C.shdict_lua_last_process - 1 do
        local child = C.shdict_lua_processes[i]
        if child.pid > 0 and child.detached == 0 and child.exited == 0 then pids[#pids + 1] = child.pid end
    end
    return pids
end

-- Sets what ps shows after "nginx: ".
function nginx.set_title(title) pcall(function() C.shdict_lua_setproctitle(title) end) end

-- Old versions of the Lua module run init_by_lua for "nginx -t" and "nginx -s" too.
function nginx.only_checks() return C.shdict_lua_test_config ~= 0 or C.shdict_lua_process == SIGNALLER end

-- Returns the process that has been running this site until now, as /proc names
-- it: this one in a reload, the old master in an upgrade, and nil at a cold start.
function nginx.predecessor()
    if C.shdict_lua_process ~= SINGLE or not nginx.will_fork() then return "self" end
    if C.shdict_lua_inherited == 0 then return nil end
    -- Socket activation passes listeners on in the same way as an upgrade.
    local parent = libc.getppid()
    local title = system.read("/proc/" .. parent .. "/cmdline")
    if not title or title:find(": master process", 1, true) then return parent end
end

-- Returns the path of the configuration, by which one nginx is told from another.
function nginx.site()
    local file, argv, count = "", C.shdict_lua_argv, C.shdict_lua_argc
    for i = 1, count - 1 do
        local attached = ffi.string(argv[i]):match("^%-q?c(.*)")
        if attached then
            file = attached == "" and i + 1 < count and ffi.string(argv[i + 1]) or attached
        end
    end
    return nginx.path(file)
end

-- Resolves a path as nginx does, from its prefix.
function nginx.path(path)
    return path:sub(1, 1) == "/" and path or system.absolute(ngx.config.prefix() .. path)
end

-- OpenResty adds fields to ngx_core_conf_t, so each is found by the offset that
-- its directive records.
local function core_setting(directive)
    local module = C.shdict_lua_core_module
    local command = module.commands
    while command.len > 0 and C.shdict_lua_cycle.conf_ctx ~= nil do
        if ffi.string(command.name, command.len) == directive then
            return C.shdict_lua_cycle.conf_ctx[module.index] + command.offset
        end
        command = command + 1
    end
end

-- Returns the user that workers change to: false if they stay as the master is,
-- and nil if that cannot be told.
function nginx.worker_user()
    local master, after = core_setting("master_process"), core_setting("working_directory")
    if libc.geteuid() ~= 0 or master and ffi.cast("intptr_t *", master)[0] == 0 then return false end
    if not after then return nil end
    -- The directive "user" records no offset. Its fields come right before those
    -- of "working_directory", which is believed only if the name fits the number.
    local found = ffi.cast("shdict_lua_user *", after) - 1
    if not system.readable(found.name) then return nil end
    local user = system.user(ffi.string(found.name))
    if not user or user.uid ~= found.uid then return nil end
    user.gid = found.gid
    return user
end

-- ngx_current_msec has been CLOCK_MONOTONIC since 1.13.10.
if ngx.config.nginx_version >= 1013010 then
    local STEP = 12 -- ms; more than a coarse clock and the wall clock ever differ by
    local monotonic, offset = C.shdict_lua_monotonic, 0

    -- Returns nginx's cached time as milliseconds of CLOCK_MONOTONIC. It advances
    -- exactly as ngx.now() does, but for a step of the wall clock. A stall between
    -- nginx's readings of the two looks the same, and the later one then counts.
    function nginx.now()
        local wall = C.shdict_lua_wall
        local ms, steady = wall.sec * 1000 + wall.msec + offset, monotonic.high * 2 ^ 32 + monotonic.low
        if ms - steady > STEP or steady - ms > STEP then
            offset = offset + steady - ms
            return steady
        end
        return ms
    end
    nginx.now() -- so that workers inherit one offset
end

return nginx
