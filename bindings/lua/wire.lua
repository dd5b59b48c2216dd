-- Lists of Lua values between nginx's master and its helper, which take turns. A
-- message lies in a page that both have mapped, and a semaphore says that it is there.
-- A socket carries a message that is too large for the page, and tells of a death.
--
-- A message is an array of doubles: its length, its count of values, and the values.
-- A value is a tag and then its contents. A string's tag is its length, and a table
-- is its keys and values up to a nil.

local parts = ...
local ffi = require("ffi")

local system = parts.system
local libc = system.libc

-- This runs in finalizers too, where LuaJIT can hang in a compiled loop over pairs.
jit.off(true, true)
local this_part = debug.getinfo(1, "f").func

local copy, ffi_string, rshift, select, type = ffi.copy, ffi.string, bit.rshift, select, type

local AF_UNIX, SOCK_STREAM, EINTR, MSG_NOSIGNAL = 1, 1, 4, 0x4000
local READ_WRITE, SHARED_ANONYMOUS = 3, 0x21
local NIL, FALSE, TRUE, NUMBER, TABLE = -1, -2, -3, -4, -5

-- The page begins with two semaphores, each in a cache line of its own.
local PAGE_BYTES, LINE = 64 * 1024, 64
local PAGE_SLOTS = (PAGE_BYTES - 2 * LINE) / 8

-- A sleep and its wake-up cost ten times as much as a call. So a side first spins, for
-- longer than the other takes to wake, and reads the clock after so many tries. After three
-- spins in vain the other side is slow or has no CPU, and only every 32nd wait spins.
local SPIN_US, TRIES, MAX_MISSES, PROBE = 200, 100, 3, 32

-- How often a side that sleeps looks whether the other is still there.
local NAP_MS = 5

local function size_of(value)
    local t = type(value)
    if t == "string" then return 1 + rshift(#value + 7, 3) end
    if t == "number" then return 2 end
    if t ~= "table" then return 1 end
    local size = 2
    for k, v in pairs(value) do
        size = size + size_of(k) + size_of(v)
    end
    return size
end

-- Returns the position after the value.
local function encode(slots, at, value)
    local t = type(value)
    if t == "string" then
        slots[at] = #value
        copy(slots + (at + 1), value, #value)
        return at + 1 + rshift(#value + 7, 3)
    elseif t == "number" then
        slots[at], slots[at + 1] = NUMBER, value
        return at + 2
    elseif t == "table" then
        slots[at], at = TABLE, at + 1
        for k, v in pairs(value) do
            at = encode(slots, encode(slots, at, k), v)
        end
        value = nil
    end
    slots[at] = value == nil and NIL or value and TRUE or FALSE
    return at + 1
end

-- Returns the position after the value, and the value.
local function decode(slots, at)
    local tag = slots[at]
    if tag >= 0 then return at + 1 + rshift(tag + 7, 3), ffi_string(slots + (at + 1), tag) end
    if tag == NUMBER then return at + 2, slots[at + 1] end
    if tag == NIL then return at + 1, nil end
    if tag ~= TABLE then return at + 1, tag == TRUE end
    local t = {}
    at = at + 1
    while slots[at] ~= NIL do
        local key
        at, key = decode(slots, at)
        at, t[key] = decode(slots, at)
    end
    return at + 1, t
end

local wire = {}
wire.__index = wire

-- For the helper, which has no workers to inherit its traces.
function wire.compile() jit.on(this_part, true) end

local function new_end(fd, page, sent, received)
    return setmetatable({
        fd = fd, page = page, sent = page + sent, received = page + received, slots = ffi.cast("double *", page + 2 * LINE),
        can_spin = system.cpus() > 1, misses = 0, values = {},
    }, wire)
end

-- Returns two ends for a fork to part, or nil and the cause.
function wire.pair()
    local fds, page = ffi.new("int[2]"), libc.mmap(nil, PAGE_BYTES, READ_WRITE, SHARED_ANONYMOUS, -1, 0)
    if ffi.cast("intptr_t", page) == -1 then return nil, system.failure("mmap") end
    if libc.socketpair(AF_UNIX, SOCK_STREAM + system.CLOEXEC, 0, fds) < 0 then
        local err = system.failure("socketpair")
        libc.munmap(page, PAGE_BYTES)
        return nil, err
    end
    libc.sem_init(page, 1, 0)
    libc.sem_init(page + LINE, 1, 0)
    return new_end(fds[0], page, 0, LINE), new_end(fds[1], page, LINE, 0)
end

function wire:close()
    libc.close(self.fd)
    libc.munmap(self.page, PAGE_BYTES)
end

-- Sends or receives an array over the socket, and reports whether it could.
function wire:transfer(call, slots, count)
    local data, done = ffi.cast("char *", slots), 0
    while done < 8 * count do
        local n = tonumber(call(self.fd, data + done, 8 * count - done, MSG_NOSIGNAL))
        if n > 0 then
            done = done + n
        elseif n == 0 or ffi.errno() ~= EINTR then
            return false
        end
    end
    return true
end

-- A failure to send shows as the lack of an answer.
function wire:send(...)
    local values, count, size, slots = { ... }, select("#", ...), 2, self.slots
    for i = 1, count do
        size = size + size_of(values[i])
    end
    slots[0], slots[1] = size, count
    if size > PAGE_SLOTS then slots = ffi.new("double[?]", size) end
    local at = 2
    for i = 1, count do
        at = encode(slots, at, values[i])
    end
    libc.sem_post(self.sent)
    if size > PAGE_SLOTS then self:transfer(libc.send, slots, size) end
end

-- Reports whether the latest message is still unread, for a sender whose peer has gone.
function wire:unread() return libc.sem_trywait(self.sent) == 0 end

function wire:spin()
    local try, semaphore, misses, deadline = libc.sem_trywait, self.received, self.misses, nil
    while self.can_spin and (misses < MAX_MISSES or misses % PROBE == 0) do
        for _ = 1, TRIES do
            if try(semaphore) == 0 then
                self.misses = 0
                return true
            end
        end
        local now = system.microseconds()
        deadline = deadline or now + SPIN_US
        if now > deadline then break end
    end
    self.misses = misses + 1
    return false
end

function wire:sleep(ms)
    for _ = 1, ms / NAP_MS do
        if libc.sem_timedwait(self.received, system.deadline(NAP_MS)) == 0 then return true end
        -- The other side may have answered just before it went.
        if system.hung_up(self.fd, 0) then return libc.sem_trywait(self.received) == 0 end
    end
    return false
end

-- Returns the values of a message, in a list that the next one overwrites, and their count.
-- It returns nil if the other side has gone, or has sent nothing for ms.
function wire:receive(ms)
    if not (self:spin() or self:sleep(ms)) then return nil end
    local slots = self.slots
    local size, count, at, values = slots[0], slots[1], 2, self.values
    if size > PAGE_SLOTS then
        slots = ffi.new("double[?]", size)
        if not self:transfer(libc.recv, slots, size) then return nil end
    end
    for i = 1, count do
        at, values[i] = decode(slots, at)
    end
    return values, count
end

return wire
