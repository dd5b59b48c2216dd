-- Runs functions in a helper process on behalf of nginx's master, which must not
-- load the library. The helper is a fork of the master, so it has this code
-- already. It ends when it is idle, and the next call starts another.

local parts = ...
local ffi = require("ffi")

local calls, library, nginx, system, wire = parts.calls, parts.library, parts.nginx, parts.system, parts.wire
local libc = system.libc

jit.off(true, true) -- a trace must not fork

local SIG_SETMASK = 2
local IDLE_MS, MAX_GARBAGE_KIB = 250, 64 * 1024

-- services has what a helper can be asked to run, and kept the descriptors that it is to inherit.
-- In a helper, is_self is true. writelog.lua sets after_last_call.
local helper = { services = {}, kept = {} }

-- The master's end of the wire to a helper that waits for a call. A call takes it, so
-- one that a finalizer makes in the middle of another starts a helper of its own.
local waiting

-- Leaves the child with nothing of nginx that could act or be kept open by it.
local function isolate(fd)
    -- The master's finalizers, hooks and signal handlers would write to descriptors
    -- that have come to mean something else.
    debug.sethook()
    debug.getregistry()._VMEVENTS = nil -- those of jit.attach
    local all = ffi.new("uint64_t[16]")
    libc.sigfillset(all)
    libc.sigprocmask(SIG_SETMASK, all, nil)
    for other = 3, (system.descriptor_limit("self") or 65536) - 1 do
        if other ~= fd and other ~= library.fd and not helper.kept[other] then libc.close(other) end
    end
    nginx.set_title("shdict helper process")
    -- A flush is refused within a finalizer, where nothing may be compiled.
    if pcall(jit.flush) then wire.compile() end
end

local function become(user)
    if libc.setgid(user.gid) < 0 then return system.failure("setgid") end
    libc.initgroups(user.name, user.gid) -- nginx too goes on without them
    if libc.setuid(user.uid) < 0 then return system.failure("setuid") end
end

-- A request is nginx's time, a service and its arguments. An empty one ends the helper.
local function serve(master, user)
    isolate(master.fd)
    helper.is_self = true
    local refusal, most = user and become(user), collectgarbage("count") + MAX_GARBAGE_KIB
    while collectgarbage("count") < most do
        local request, count = master:receive(IDLE_MS)
        if not request or count == 0 then break end
        calls.set_time(request[1])
        if refusal then
            master:send(false, refusal)
        else
            master:send(pcall(helper.services[request[2]], unpack(request, 3, count)))
        end
    end
    helper.after_last_call()
    libc.close(master.fd)
    calls.await_followers()
end

-- Returns once a helper has stopped serving.
local function stop(peer)
    peer:send()
    repeat until system.hung_up(peer.fd, -1)
    peer:close()
end

function helper.stop()
    local peer = waiting
    waiting = nil
    if peer and not nginx.is_worker() then stop(peer) end -- a worker has only inherited it
end

-- The end of the Lua state must not leave the wire open in the master.
helper.stopper = newproxy(true)
getmetatable(helper.stopper).__gc = helper.stop

-- Returns the master's end, or nil and the cause. It forks twice, so that nginx has
-- no child that it does not know.
local function start(user)
    library.open()
    local peer, theirs = wire.pair()
    if not peer then return nil, theirs end
    local collecting = collectgarbage("isrunning")
    collectgarbage("stop") -- for good in the helper, which must not run the master's finalizers
    local pid = libc.fork()
    if pid == 0 then
        if libc.fork() == 0 then pcall(serve, theirs, user) end
        libc._exit(0)
    end
    local err = pid < 0 and system.failure("fork")
    libc.close(theirs.fd)
    if collecting then collectgarbage("restart") end
    if err then
        peer:close()
        return nil, err
    end
    libc.waitpid(pid, nil, 0)
    peer.uid = user and user.uid
    return peer
end

-- Returns the values of the reply and their count, or nil and the cause.
local function exchange(user, ...)
    if waiting and waiting.uid ~= (user and user.uid) then helper.stop() end
    -- A new helper too can have been idle for too long, on a busy machine.
    for _ = 1, 5 do
        local peer, err = waiting, nil
        waiting = nil
        if not peer then
            peer, err = start(user)
            if err then return nil, err end
        end
        peer:send(nginx.now and nginx.now(), ...)
        local reply, count = peer:receive(math.huge)
        if reply then
            helper.stop() -- one that a finalizer has started meanwhile
            waiting = peer
            return reply, count
        end
        -- A request that the helper has read may have been carried out, and is not repeated.
        local unread = peer:unread()
        stop(peer)
        if not unread then break end
    end
    return nil, "it ended without an answer"
end

-- Runs a service as user, or else as the master's own, and returns its results.
-- The first of them is the text of a failure or nil.
function helper.run(user, service, ...)
    local reply, count = exchange(user, service, ...)
    if reply and reply[1] then return unpack(reply, 2, count) end
    return "the master's helper process failed: " .. tostring(reply and reply[2] or count)
end

return helper
