-- Runs functions in a helper process on behalf of nginx's master, which must not
-- load the library. The helper is a fork of the master, so it has this code
-- already. It ends when it is idle, and the next call starts another.

local parts = ...
local ffi = require("ffi")

local calls, library, nginx, system, wire = parts.calls, parts.library, parts.nginx, parts.system, parts.wire
local libc = system.libc

jit.off(true, true) -- a trace must not fork

local AF_UNIX, SOCK_STREAM, SHUT_RD, SHUT_WR, POLLIN, SIG_SETMASK = 1, 1, 0, 1, 1, 2
local IDLE_MS, MAX_GARBAGE_KIB = 250, 64 * 1024

-- What a helper can be asked to run, by name.
local helper = { services = {} }

-- The master's end of the socket of a helper that waits for a call. A call takes it,
-- so one that a finalizer makes in the middle of another starts a helper of its own.
local waiting

-- Leaves the child with nothing of nginx that could act or be kept open by it.
local function isolate(fd)
    -- The master's finalizers, hooks and signal handlers would write to descriptors
    -- that have come to mean something else.
    pcall(jit.off) -- refused within a finalizer, where nothing is compiled
    debug.sethook()
    local all = ffi.new("uint64_t[16]")
    libc.sigfillset(all)
    libc.sigprocmask(SIG_SETMASK, all, nil)
    for other = 3, (system.descriptor_limit("self") or 65536) - 1 do
        if other ~= fd and other ~= library.fd then libc.close(other) end
    end
end

local function become(user)
    if libc.setgid(user.gid) < 0 then return system.failure("setgid") end
    libc.initgroups(user.name, user.gid) -- nginx too goes on without them
    if libc.setuid(user.uid) < 0 then return system.failure("setuid") end
end

local function serve(fd, user)
    isolate(fd)
    local master, refusal = wire.new(fd), user and become(user)
    local pollfd, most = ffi.new("shdict_lua_pollfd", fd, POLLIN), collectgarbage("count") + MAX_GARBAGE_KIB
    while true do
        -- After this shutdown a request that has arrived is still answered, and any
        -- other fails to be sent. So the master knows which to send to a new helper.
        if collectgarbage("count") > most or libc.poll(pollfd, 1, IDLE_MS) == 0 then
            libc.shutdown(fd, SHUT_RD)
        end
        local request = master:receive()
        if not request then return end
        calls.set_time(request[1])
        if refusal then
            master:send(false, refusal)
        else
            master:send(pcall(helper.services[request[2]], unpack(request, 3, request.n)))
        end
    end
end

local function close(fds) libc.close(fds[0]) end

-- Ends a helper, and waits for that.
local function stop(peer)
    libc.shutdown(peer.fd, SHUT_WR)
    peer:receive()
    close(ffi.gc(peer.closer, nil))
end

function helper.stop()
    local peer = waiting
    waiting = nil
    if peer then stop(peer) end
end

-- Returns the master's end, or nil and the cause. It forks twice, so that nginx has
-- no child that it does not know.
local function start(user)
    library.open()
    local fds, collecting = ffi.new("int[2]"), collectgarbage("isrunning")
    if libc.socketpair(AF_UNIX, SOCK_STREAM + system.CLOEXEC, 0, fds) < 0 then return nil, system.failure("socketpair") end
    collectgarbage("stop") -- for good in the helper, which must not run the master's finalizers
    local pid = libc.fork()
    if pid == 0 then
        if libc.fork() == 0 then pcall(serve, fds[1], user) end
        libc._exit(0)
    end
    local err = pid < 0 and system.failure("fork")
    libc.close(fds[1])
    if collecting then collectgarbage("restart") end
    if err then
        close(fds)
        return nil, err
    end
    libc.waitpid(pid, nil, 0)
    local peer = wire.new(fds[0])
    peer.closer, peer.uid = ffi.gc(fds, close), user and user.uid
    return peer
end

local function exchange(user, ...)
    if waiting and waiting.uid ~= (user and user.uid) then helper.stop() end
    -- A new helper too can have been idle for too long, on a busy machine.
    for _ = 1, 5 do
        local peer, err = waiting, nil
        waiting = nil
        if not peer then
            peer, err = start(user)
            if err then return { false, err } end
        end
        local sent = peer:send(nginx.now and nginx.now(), ...)
        local reply = sent and peer:receive()
        if reply then
            helper.stop() -- one that a finalizer has started meanwhile
            waiting = peer
            return reply
        end
        stop(peer)
        if sent then break end
    end
    return { false, "it ended without an answer" }
end

-- Runs a service as user, or else as the master's own, and returns its results.
-- The first of them is the text of a failure or nil.
function helper.run(user, service, ...)
    local reply = exchange(user, service, ...)
    if not reply[1] then return "the master's helper process failed: " .. tostring(reply[2]) end
    return unpack(reply, 2, reply.n)
end

return helper
