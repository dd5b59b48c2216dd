-- Takes a call to its zone: directly in a worker and in plain LuaJIT, and through
-- the helper in nginx's master. A worker attaches on its first call.

local parts = ...
local ffi = require("ffi")

local calls, helper, nginx = parts.calls, parts.helper, parts.nginx
local services = helper.services

if not pcall(ffi.typeof, "shdict_lua_zone") then
    ffi.cdef("typedef struct { uint32_t handle; } shdict_lua_zone;")
end

-- A zone's handle is 0 until this process has attached.
local zones = { type = ffi.typeof("shdict_lua_zone") }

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
        by_id[id] = ffi.gc(zones.type(), close)
        specs[by_id[id]] = spec
    end
    return by_id[id]
end

-- Returns a failure or nil, and this process's handle.
function zones.attach(spec)
    local zone = zones.of(spec)
    if zone.handle == 0 then
        local err, handle = calls.attach(spec)
        if err then return err end
        zone.handle = handle
    end
    return nil, zone.handle
end
services.attach = zones.attach

function services.call(spec, name, ...)
    local err, handle = zones.attach(spec)
    if err then return err end
    return calls[name](handle, ...)
end

local function needs_helper() return nginx and nginx.will_fork() end

-- Runs a service in a process that can load the library. In the master that is a
-- helper which runs as user, so that what works there works in the workers too.
function zones.run(user, service, ...)
    if needs_helper() then return helper.run(user, service, ...) end
    return services[service](...)
end

-- Two stand-ins for the table calls. In place of a handle, one takes a spec and
-- the other the text of a failure.
jit.off(true) -- the loop that makes them cannot be compiled, and need not be tried
local remote, failing = {}, {}
for name in pairs(calls) do
    remote[name] = function(spec, ...) return helper.run(spec.user, "call", spec, name, ...) end
    failing[name] = function(err) return err end
end

-- A lock would end with the helper.
function remote.try_lock() return "a lock cannot be held in nginx's master" end

local CALLS_PER_FLUSH, master_calls = 128, 0

-- For a zone without a handle: returns the table of calls to use, and their first argument.
function zones.reach(zone)
    if needs_helper() then
        -- LuaJIT gives up for good on code that it has failed to compile too often, and
        -- workers would inherit that. A flush, which a finalizer is refused, resets the count.
        master_calls = master_calls + 1
        if master_calls % CALLS_PER_FLUSH == 0 then pcall(jit.flush) end
        return remote, specs[zone]
    end
    local err, handle = zones.attach(specs[zone])
    if err then return failing, err end
    return calls, handle
end
jit.off(zones.reach) -- a trace through here would be of no use once the zone has a handle

return zones
