-- Ties zones to the life of nginx. The master holds a shared flock on each zone's
-- file and its workers inherit it, so the kernel knows whether any of them still
-- runs. Package internal/adopt decides by that what to keep and what to remove.

local parts = ...

local calls, helper, nginx, system, zones = parts.calls, parts.helper, parts.nginx, parts.system, parts.zones
local libc = system.libc

jit.off(true, true) -- as in wire.lua

local LOCK_SH, LOCK_EX, LOCK_NB = 1, 2, 4

helper.services.sweep, helper.services.retire = calls.sweep, calls.retire

-- The lock that the latest claim has left in the process that made it.
local claim_fd

function helper.services.claim(spec, request)
    local err, result = calls.claim(spec, request)
    claim_fd = result and result.fd
    return err, result
end

function helper.services.end_claim()
    if claim_fd then libc.close(claim_fd) end
    claim_fd = nil
end

-- A list of the specs that this Lua state has adopted. Those that it has a flock for have fd.
local adopted = {}

local function path_of(spec) return spec.dir .. "/shdict." .. spec.name end

local lifetime = {}

-- Whether this process has a spec's zone open, for any of its Lua states. It is nil without /proc.
function lifetime.is_held(spec)
    local own = system.open(path_of(spec)) -- /proc tells its path with the links resolved
    local open, held = system.open_files("self"), false
    for fd, path in pairs(open or {}) do
        held = held or fd ~= own and path == open[own]
    end
    if own then libc.close(own) end
    return open and held
end

-- Removes the zones that nginx has left behind in the folders of some specs. What
-- this fails to remove, a later start does.
function lifetime.sweep(specs)
    local swept = {}
    for _, spec in ipairs(specs) do
        if not swept[spec.dir] then zones.run(nil, "sweep", spec.dir) end
        swept[spec.dir] = true
    end
end

local function is_unused(path)
    local fd = system.open(path)
    if not fd then return false end
    local unused = libc.flock(fd, LOCK_EX + LOCK_NB) == 0
    libc.close(fd)
    return unused
end

-- Lets go of the zones of some specs. Each process does so before it asks whether
-- a zone is unused, so of those that end together one is the last.
function lifetime.release(specs)
    local unused = {}
    for _, spec in ipairs(specs) do
        parts.writelog.leave(zones.of(spec), spec, spec.shared and not spec.committed)
        if spec.fd then
            libc.close(spec.fd)
            -- The line was deleted, or the reload that added it has failed.
            if not spec.shared and (spec.committed or spec.was_native) and nginx.goes_on() and lifetime.is_held(spec) == false then
                zones.run(nil, "retire", spec)
            end
            if not spec.persist and is_unused(path_of(spec)) then unused[#unused + 1] = spec end
        end
    end
    lifetime.sweep(unused)
    helper.stop()
end

-- This runs when the Lua state ends: after a stop, a reload or a failed start. The
-- dicts' methods keep zones alive, and zones keeps this.
zones.releaser = newproxy(true)
getmetatable(zones.releaser).__gc = function() pcall(lifetime.release, adopted) end

-- Has the end of this Lua state let go of a spec's zone.
function lifetime.add(spec) adopted[#adopted + 1] = spec end

-- Makes the zone of a spec exist. Returns a failure or nil, and what calls.claim does.
function lifetime.claim(spec, request)
    local err, result = zones.run(nil, "claim", spec, request)
    if err then return err end
    spec.shared = result.outcome == "shared"
    if not result.fd then return nil, result end
    -- The claim's own lock keeps the zone until this one is taken.
    spec.fd, err = system.open(path_of(spec))
    if spec.fd and libc.flock(spec.fd, LOCK_SH + LOCK_NB) < 0 then err = system.failure("flock " .. path_of(spec)) end
    return zones.run(nil, "end_claim") or err, result
end

-- Returns the folders in which a process holds zones, by the zones' names.
function lifetime.folders(pid)
    local folders = {}
    for _, path in pairs(system.open_files(pid) or {}) do
        local dir, name = path:match("^(.*)/shdict%.([^/]+)$")
        if dir then folders[name] = dir end
    end
    return folders
end

return lifetime
