-- Lists of Lua values over a socket, between nginx's master and its helper. Both
-- are one program on one machine, so numbers travel as they lie in memory.
--
-- A message is its size and then a table. A value is a tag and then its bytes, and
-- a table is its keys and values up to a nil.

local parts = ...
local ffi = require("ffi")

local libc = parts.system.libc

-- This runs in finalizers too, where LuaJIT can hang in a compiled loop over pairs.
jit.off(true, true)

local EINTR, MSG_NOSIGNAL = 4, 0x4000
local NIL, FALSE, TRUE, NUMBER, STRING, TABLE = 0, 1, 2, 3, 4, 5

local bytes, double_pointer = ffi.typeof("uint8_t[?]"), ffi.typeof("double *")

-- An end of the socket has fd, and a buffer of size bytes that is used up to at.
local wire = {}
wire.__index = wire

function wire.new(fd)
    return setmetatable({ fd = fd, buffer = bytes(4096), size = 4096, at = 0 }, wire)
end

-- Returns the address of the next n bytes, and moves past them.
function wire:take(n)
    local at = self.at
    if at + n > self.size then
        local larger = bytes(at + n + 4096)
        ffi.copy(larger, self.buffer, at)
        self.buffer, self.size = larger, at + n + 4096
    end
    self.at = at + n
    return self.buffer + at
end

function wire:number() return ffi.cast(double_pointer, self:take(8)) end

function wire:encode(value)
    local t, tag = type(value), self:take(1)
    if t == "string" then
        tag[0] = STRING
        self:number()[0] = #value
        ffi.copy(self:take(#value), value, #value)
    elseif t == "number" then
        tag[0] = NUMBER
        self:number()[0] = value
    elseif t == "table" then
        tag[0] = TABLE
        for k, v in pairs(value) do
            self:encode(k)
            self:encode(v)
        end
        self:encode(nil)
    else
        tag[0] = value == nil and NIL or value and TRUE or FALSE
    end
end

function wire:decode()
    local tag = self:take(1)[0]
    if tag == STRING then
        local len = self:number()[0]
        return ffi.string(self:take(len), len)
    elseif tag == NUMBER then
        return self:number()[0]
    elseif tag == TABLE then
        local t = {}
        for key in self.decode, self do
            t[key] = self:decode()
        end
        return t
    elseif tag ~= NIL then
        return tag == TRUE
    end
end

-- Sends or receives the first size bytes of the buffer, and reports whether it could.
function wire:transfer(call, size)
    self.at = 0
    local data, done = self:take(size), 0
    self.at = 0
    while done < size do
        local n = tonumber(call(self.fd, data + done, size - done, MSG_NOSIGNAL))
        if n > 0 then
            done = done + n
        elseif n == 0 or ffi.errno() ~= EINTR then
            return false
        end
    end
    return true
end

-- Reports whether all of the message was sent.
function wire:send(...)
    self.at = 8
    self:encode({ n = select("#", ...), ... })
    ffi.cast(double_pointer, self.buffer)[0] = self.at - 8
    return self:transfer(libc.send, self.at)
end

-- Returns the values of a message and their count n, or nil if the other end has gone.
function wire:receive()
    return self:transfer(libc.recv, 8) and self:transfer(libc.recv, self:number()[0]) and self:decode() or nil
end

return wire
