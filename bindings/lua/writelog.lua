-- After the reload that adds adopt, the old workers go on with the native dict, and a
-- helper carries their changes to the zone. It must leave alone the keys that the new
-- configuration has written. So for that time, each write also appends its key to a log:
-- a file in memory, which the master opens and its children inherit.
--
-- Package internal/adopt/migrate reads the log, and describes its records and its locks.

local parts = ...
local ffi = require("ffi")

local calls, helper, system = parts.calls, parts.helper, parts.system
local libc = system.libc

local F_SETFL, F_GETLK, F_SETLKW, F_DUPFD_CLOEXEC, O_APPEND = 4, 5, 7, 1030, 0x400
local READ_LOCK, UNLOCK, EINTR, EDEADLK = 0, 2, 4, 35
local WRITE_BYTE, FOLLOWER_BYTE = 0, 1
local DELETE = 512 -- an option of get

-- For how long the master waits for a follower to end.
local PATIENCE_MS = 10000

local writelog = {}

local function file_name(spec) return "shdict-writes." .. spec.name end

local function record(kind, key) return string.char(kind:byte(), #key % 256, bit.rshift(#key, 8)) .. key end

local function append(fd, records) libc.write(fd, records, #records) end

local lock = ffi.new("shdict_lua_lock")

local function control(fd, command, kind, byte)
    lock.type, lock.start, lock.len = kind, byte, 1
    return libc.fcntl(fd, command, lock)
end

local function has_follower(fd)
    return control(fd, F_GETLK, READ_LOCK, FOLLOWER_BYTE) == 0 and lock.type ~= UNLOCK
end

-- zone.log is a descriptor, or 0.
local function keep(zone, fd)
    zone.log, helper.kept[fd] = fd, true
    helper.stop() -- the next one inherits it
end

local function close(zone)
    local fd = zone.log
    zone.log, helper.kept[fd] = 0, nil
    libc.close(fd)
end

-- Returns a failure or nil.
function writelog.create(zone, spec)
    local fd = system.memory_file(file_name(spec))
    if fd < 0 then return system.failure("memfd_create") end
    libc.fcntl(fd, F_SETFL, ffi.cast("void *", O_APPEND))
    keep(zone, fd)
end

-- Returns a descriptor of the spec's log in this process, other than except.
local function find(spec, except)
    for fd, path in pairs(system.open_files("self") or {}) do
        if fd ~= except and path == "/memfd:" .. file_name(spec) .. " (deleted)" and has_follower(fd) then return fd end
    end
end

-- Joins the log of another Lua state, if it is still read. That state is the one before
-- a further reload, or that of the other of http {} and stream {}.
function writelog.join(zone, spec)
    local fd = find(spec)
    fd = fd and libc.fcntl(fd, F_DUPFD_CLOEXEC, ffi.cast("void *", 3)) or -1
    if fd > 0 then keep(zone, fd) end
end

-- For a Lua state that ends. If it is the master's last one with this log, the follower ends
-- too, and with undo it first takes back what it has stored.
function writelog.leave(zone, spec, undo)
    if zone.log == 0 then return end
    local fd = zone.log
    if not parts.nginx.is_worker() and not find(spec, fd) then
        append(fd, record(undo and "u" or "e", ""))
        for _ = 1, PATIENCE_MS do
            if not has_follower(fd) then break end
            libc.poll(nil, 0, 1)
        end
    end
    close(zone)
end

-- The kind of record that a call makes if it succeeds.
local KINDS = {
    set = "w", delete = "w", cas = "w", expire = "w", touch = "w", push = "w", pop = "w", get = "w",
    incr = "i", delete_prefix = "p", flush_all = "p",
}

-- A stand-in for the table calls. In place of a handle it takes a zone that has a log.
writelog.calls = {}

-- A worker locks and appends for each write. The master's calls come back to back, and those
-- system calls would add half to their cost, so its helper keeps the lock for a batch of records.
local BATCH = 256
local batches = {} -- by descriptor, while the lock is held

local function unlock(fd) control(fd, F_SETLKW, UNLOCK, WRITE_BYTE) end

local function end_batch(fd)
    append(fd, table.concat(batches[fd]))
    batches[fd] = nil
    unlock(fd)
end

function helper.after_last_call()
    for fd in pairs(batches) do
        end_batch(fd)
    end
end
jit.off(helper.after_last_call) -- as in wire.lua

local function logged(name, call, kind)
    return function(zone, key, a, b, c, d)
        local fd = zone.log
        if fd == 0 or not kind or name == "get" and a ~= DELETE then return call(zone.handle, key, a, b, c, d) end
        if not batches[fd] then
            if not has_follower(fd) then
                close(zone)
                return call(zone.handle, key, a, b, c, d)
            end
            while control(fd, F_SETLKW, READ_LOCK, WRITE_BYTE) < 0 and (ffi.errno() == EINTR or ffi.errno() == EDEADLK) do end
            if helper.is_self then batches[fd] = {} end
        end
        local batch, err, x, y, z = batches[fd], call(zone.handle, key, a, b, c, d)
        if batch then
            batch[#batch + 1] = err and "" or record(kind, key or "")
            if #batch == BATCH then end_batch(fd) end
        else
            if not err then append(fd, record(kind, key or "")) end
            unlock(fd)
        end
        return err, x, y, z
    end
end

jit.off(true) -- as in zones.lua
for name, call in pairs(calls) do
    writelog.calls[name] = logged(name, call, KINDS[name])
end

return writelog
