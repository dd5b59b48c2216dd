-- What the module needs of libc. LuaJIT has one namespace for the declarations
-- of all modules, so these are made under names that no other module uses.

local ffi = require("ffi")

jit.off(true, true) -- as in wire.lua

-- A module can be loaded twice; a struct cannot be declared twice.
if not pcall(ffi.typeof, "shdict_lua_pollfd") then
    ffi.cdef([[
    typedef struct { int fd; short events, revents; } shdict_lua_pollfd;
    typedef struct { const char *name, *password; uint32_t uid, gid; } shdict_lua_passwd;
    typedef struct { uint32_t sec, sec_high, nsec, nsec_high; } shdict_lua_timespec; /* to read 64 bits is to allocate */
    typedef struct { short type, whence; int64_t start, len; int pid; } shdict_lua_lock;
    ]])
end

local signatures = {
    _exit = "void %s(int)",
    access = "int %s(const void *, int)",
    close = "int %s(int)",
    clock_gettime = "int %s(int, shdict_lua_timespec *)",
    fcntl = "int %s(int, int, void *)",
    flock = "int %s(int, int)",
    fork = "int %s(void)",
    getcwd = "char *%s(char *, size_t)",
    geteuid = "uint32_t %s(void)",
    getppid = "int %s(void)",
    getpwnam = "shdict_lua_passwd *%s(const char *)",
    getpwuid = "shdict_lua_passwd *%s(uint32_t)",
    gnu_get_libc_version = "const char *%s(void)",
    initgroups = "int %s(const char *, uint32_t)",
    mmap = "char *%s(void *, size_t, int, int, int, long)",
    munmap = "int %s(void *, size_t)",
    open = "int %s(const char *, int, ...)",
    poll = "int %s(shdict_lua_pollfd *, unsigned long, int)",
    readlink = "long %s(const char *, char *, size_t)",
    recv = "long %s(int, void *, size_t, int)",
    sched_getaffinity = "int %s(int, size_t, void *)",
    sem_init = "int %s(void *, int, unsigned)",
    sem_post = "int %s(void *)",
    sem_timedwait = "int %s(void *, const shdict_lua_timespec *)",
    sem_trywait = "int %s(void *)",
    send = "long %s(int, const void *, size_t, int)",
    setgid = "int %s(uint32_t)",
    setuid = "int %s(uint32_t)",
    sigfillset = "int %s(void *)",
    sigprocmask = "int %s(int, const void *, void *)",
    socketpair = "int %s(int, int, int, int *)",
    strerror = "const char *%s(int)",
    syscall = "long %s(long, const char *, long)",
    waitpid = "int %s(int, int *, int)",
    write = "long %s(int, const void *, size_t)",
}

-- Each function is looked up on its first use, which raises if libc lacks it.
local libc = setmetatable({}, { __index = function(known, name)
    local alias = "shdict_lua_" .. name
    ffi.cdef(signatures[name]:format(alias) .. (' asm("%s");'):format(name))
    known[name] = ffi.C[alias]
    return known[name]
end })

local system = { libc = libc, CLOEXEC = 0x80000 }

local O_NONBLOCK, PATH_MAX, POLLHUP, EFAULT, EMFILE = 0x800, 4096, 0x10, 14, 24

-- The text of errno, after what failed.
function system.failure(what)
    local errno = ffi.errno()
    return what .. ": " .. ffi.string(libc.strerror(errno))
end

-- Returns a descriptor for reading, or nil and the cause.
function system.open(path)
    local fd = libc.open(path, system.CLOEXEC + O_NONBLOCK)
    if fd < 0 then return nil, system.failure("open " .. path) end
    return fd
end

-- Returns a file's contents, or nil.
function system.read(path)
    local file = io.open(path)
    if not file then return nil end
    local text = file:read("*a")
    file:close()
    return text
end

-- Returns a number above every open descriptor of a process, or nil without /proc.
function system.descriptor_limit(pid)
    return tonumber((system.read("/proc/" .. pid .. "/status") or ""):match("FDSize:%s*(%d+)"))
end

-- Returns the paths of a process's open files by their descriptors, or nil without /proc.
function system.open_files(pid)
    local paths, buffer, limit = {}, ffi.new("char[?]", PATH_MAX), system.descriptor_limit(pid)
    for fd = 0, (limit or 0) - 1 do
        local len = libc.readlink("/proc/" .. pid .. "/fd/" .. fd, buffer, PATH_MAX)
        if len > 0 then paths[fd] = ffi.string(buffer, len) end
    end
    return limit and paths
end

-- Reports whether this process's limit lets it open so many more files.
function system.can_open(count)
    local fd = libc.open("/dev/null", system.CLOEXEC)
    if fd < 0 then return ffi.errno() ~= EMFILE end
    local can = count == 1 or system.can_open(count - 1)
    libc.close(fd)
    return can
end

-- Returns the descriptor of a new file in memory, or -1. glibc has memfd_create only since 2.27.
function system.memory_file(name)
    local MFD_CLOEXEC = 1
    return tonumber(libc.syscall(ffi.arch == "arm64" and 279 or 319, name, MFD_CLOEXEC))
end

-- Waits up to ms for the other end of a socket to close, and reports whether it has.
function system.hung_up(fd, ms)
    local pollfd = ffi.new("shdict_lua_pollfd", fd)
    return libc.poll(pollfd, 1, ms) > 0 and bit.band(pollfd.revents, POLLHUP) ~= 0
end

local timespec = ffi.new("shdict_lua_timespec")

-- Returns CLOCK_MONOTONIC.
function system.microseconds()
    libc.clock_gettime(1, timespec)
    return timespec.sec * 1e6 + timespec.nsec / 1e3
end

-- Returns the wall-clock time in ms from now, as a struct timespec that the next call overwrites.
function system.deadline(ms)
    libc.clock_gettime(0, timespec)
    local ns = timespec.nsec + ms * 1e6
    timespec.sec, timespec.nsec = timespec.sec + math.floor(ns / 1e9), ns % 1e9
    return timespec
end

-- Returns the number of CPUs that this process may run on.
function system.cpus()
    local mask, count = ffi.new("uint8_t[1024]"), 0
    libc.sched_getaffinity(0, 1024, mask)
    for byte = 0, 1023 do
        local bits = mask[byte]
        while bits ~= 0 do
            bits, count = bit.band(bits, bits - 1), count + 1
        end
    end
    return count
end

-- Reports whether an address can be read. The kernel tries, so nothing crashes.
function system.readable(address)
    return address ~= nil and (libc.access(address, 0) == 0 or ffi.errno() ~= EFAULT)
end

function system.absolute(path)
    if path:sub(1, 1) == "/" then return path end
    local buffer = ffi.new("char[?]", PATH_MAX)
    if libc.getcwd(buffer, PATH_MAX) == nil then return path end
    return ffi.string(buffer) .. "/" .. path
end

-- Returns the user of a name or a number, or nil.
function system.user(who)
    local entry = type(who) == "number" and libc.getpwuid(who) or libc.getpwnam(who)
    if entry == nil then return nil end
    return { uid = entry.uid, gid = entry.gid, name = ffi.string(entry.name) }
end

function system.is_glibc()
    return (pcall(function() return libc.gnu_get_libc_version end))
end

return system
