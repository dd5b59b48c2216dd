-- Ties zones to the life of nginx. The master holds a shared flock on each zone's
-- file and its workers inherit it, so the kernel knows whether any of them still
-- runs. Package internal/adopt decides by that what to keep and what to remove.

local parts = ...

local calls, helper, system, zones = parts.calls, parts.helper, parts.system, parts.zones
local libc = system.libc

jit.off(true, true) -- as in wire.lua

local LOCK_SH, LOCK_EX, LOCK_NB = 1, 2, 4

helper.services.sweep = calls.sweep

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

local held = {}

local function path_of(spec) return spec.dir .. "/shdict." .. spec.name end

local lifetime = {}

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

-- Runs when the Lua state ends: after a stop, a reload or a failed start. Each
-- process lets go before it asks, so of those that end together one is the last.
local function release()
    local unused = {}
    for _, hold in ipairs(held) do
        libc.close(hold.fd)
        if not hold.spec.persist and is_unused(path_of(hold.spec)) then unused[#unused + 1] = hold.spec end
    end
    lifetime.sweep(unused)
    if unused[1] then helper.stop() end
end

-- The dicts' methods keep zones alive, and zones keeps this.
zones.releaser = newproxy(true)
getmetatable(zones.releaser).__gc = function() pcall(release) end

-- Makes the zone of a spec exist. Returns a failure or nil, and what calls.claim does.
function lifetime.claim(spec, request)
    local err, result = zones.run(nil, "claim", spec, request)
    if err or not result.fd then return err, result end
    -- The claim's own lock keeps the zone until this one is taken.
    local fd
    fd, err = system.open(path_of(spec))
    if fd then
        err = libc.flock(fd, LOCK_SH + LOCK_NB) < 0 and system.failure("flock " .. path_of(spec)) or nil
        held[#held + 1] = { fd = fd, spec = spec }
    end
    return zones.run(nil, "end_claim") or err, result
end

-- Returns the folders in which a process holds zones, by the zones' names.
function lifetime.folders(pid)
    local folders = {}
    for _, path in ipairs(system.open_files(pid)) do
        local dir, name = path:match("^(.*)/shdict%.([^/]+)$")
        if dir then folders[name] = dir end
    end
    return folders
end

return lifetime
