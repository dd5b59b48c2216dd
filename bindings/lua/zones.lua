-- Takes a call to its zone: directly in a worker and in plain LuaJIT, and through
-- the helper in nginx's master.

local parts = ...
local ffi = require("ffi")

local calls, cycle, helper, nginx, writelog = parts.calls, parts.cycle, parts.helper, parts.nginx, parts.writelog
local library, services = parts.library, helper.services

if not pcall(ffi.typeof, "shdict_lua_zone") then
    ffi.cdef("typedef struct { uint32_t handle; int32_t log; } shdict_lua_zone;")
end

-- A zone's handle is 0 until this process has attached. Its log is writelog.lua's.
local zones = { type = ffi.typeof("shdict_lua_zone") }

local all = {} -- by spec.number, under which a helper knows a zone
local specs = {} -- by zone
local by_id = {}

-- Closes a handle when its Lua state ends, as one does after each request with
-- lua_code_cache off.
local function close(zone)
    if zone.handle ~= 0 then pcall(calls.close, zone.handle) end
end

-- Returns the zone of a spec, the same one for the same way of attaching.
function zones.of(spec)
    local id = table.concat({ spec.name, spec.dir or "", spec.owner or "", spec.timeout or "" }, "\0")
    if not by_id[id] then
        local zone = ffi.gc(zones.type(), close)
        by_id[id], specs[zone], all[#all + 1], spec.number = zone, spec, zone, #all + 1
        helper.stop() -- the next one knows the number
    end
    return by_id[id]
end

local REPORT_SECONDS = 60
local GONE = "shdict: the file %s/shdict.%s has been deleted, so every call on the dict %q fails. %s "
    .. "systemd-logind deletes a user's files in /dev/shm when that user logs out: set RemoveIPC=no in logind.conf, "
    .. "or run the workers as a system user"

-- Callers often ignore a dict's errors, so the log has to tell of a zone that is gone.
local function report_gone(spec)
    if not nginx or nginx.will_fork() then return end -- a helper has no log
    if spec.reported and ngx.now() < spec.reported + REPORT_SECONDS then return end
    spec.reported = ngx.now()
    ngx.log(ngx.ERR, GONE:format(spec.dir or os.getenv("SHDICT_DIR") or "/dev/shm", spec.name, spec.name,
        spec.size and "Reload nginx to get a new, empty zone." or "Create the zone again."))
end

function library.on_gone(handle)
    for _, zone in ipairs(all) do
        if zone.handle == handle then report_gone(specs[zone]) end
    end
end
jit.off(library.on_gone)

-- Returns a failure or nil, and whether the failure is that there is no such zone.
local function attach(zone)
    if zone.handle ~= 0 then return nil end
    local err, handle, gone = calls.attach(specs[zone])
    if err then return err, gone end
    zone.handle = handle
end

function services.attach(number) return (attach(all[number])) end

local function needs_helper() return nginx and nginx.will_fork() end

-- Runs a service in a process that can load the library. In the master that is a
-- helper which runs as user, so that what works there works in the workers too.
function zones.run(user, service, ...)
    if needs_helper() then return helper.run(user, service, ...) end
    return services[service](...)
end

-- LuaJIT gives up for good on a loop that it has failed to compile in some 50,000 rounds, and
-- workers would inherit that. A flush resets the count, and costs as much as a hundred calls.
local CALLS_PER_FLUSH, master_calls = 2048, 0

-- A worker that waited for its first call could be out of descriptors by then.
local function attach_all()
    if master_calls > 0 then jit.flush() end -- those traces lead to the helper
    for _, zone in ipairs(all) do
        local spec = specs[zone]
        if spec.in_use then
            local err, gone = attach(zone)
            if gone then
                report_gone(spec)
            elseif err then
                ngx.log(ngx.ERR, ("shdict: calls on the dict %q will fail: %s"):format(spec.name, err))
            end
        end
    end
end

local hooked = false

-- Attaches to a spec's zone, and returns a failure or nil. In nginx's master it checks that
-- the workers can, and has each of them do so as it starts.
function zones.attach(spec)
    local zone = zones.of(spec)
    local err = zones.run(spec.user, "attach", specs[zone].number)
    if err then return err end
    specs[zone].in_use = true
    if not hooked and needs_helper() and cycle.hook() then
        hooked = true
        cycle.on_worker_start(attach_all)
    end
end

-- Two stand-ins for the table calls. In place of a handle, one takes a spec and
-- the other the text of a failure. A number travels faster than a service's name.
jit.off(true) -- the loop that makes them cannot be compiled, and need not be tried
local remote, failing = {}, {}
for name, call in pairs(writelog.calls) do
    local service = #services + 1
    services[service] = function(number, ...)
        local zone = all[number]
        local err = attach(zone)
        if err then return err end
        return call(zone, ...)
    end
    remote[name] = function(spec, ...) return helper.run(spec.user, service, spec.number, ...) end
    failing[name] = function(err) return err end
end

-- A lock would end with the helper.
function remote.try_lock() return "a lock cannot be held in nginx's master" end

-- For a zone without a handle: returns the table of calls to use, and their first argument.
function zones.reach(zone)
    if needs_helper() then
        master_calls = master_calls + 1
        if master_calls % CALLS_PER_FLUSH == 0 then pcall(jit.flush) end -- refused in a finalizer
        return remote, specs[zone]
    end
    local err, gone = attach(zone)
    if gone then report_gone(specs[zone]) end
    if err then return failing, err end
    return writelog.calls, zone
end
jit.off(zones.reach) -- a trace through here would be of no use once the zone has a handle

return zones
