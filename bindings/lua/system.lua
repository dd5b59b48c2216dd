-- What the module needs of libc. LuaJIT has one namespace for the declarations
-- of all modules, so these are made under names that no other module uses.

local ffi = require("ffi")

jit.off(true, true) -- as in wire.lua

-- A module can be loaded twice; a struct cannot be declared twice.
if not pcall(ffi.typeof, "shdict_lua_pollfd") then
    ffi.cdef([[
    typedef struct { int fd; short events, revents; } shdict_lua_pollfd;
    typedef struct { const char *name, *password; uint32_t uid, gid; } shdict_lua_passwd;
    ]])
end

local signatures = {
    _exit = "void %s(int)",
    access = "int %s(const void *, int)",
    close = "int %s(int)",
    flock = "int %s(int, int)",
    fork = "int %s(void)",
    getcwd = "char *%s(char *, size_t)",
    geteuid = "uint32_t %s(void)",
    getppid = "int %s(void)",
    getpwnam = "shdict_lua_passwd *%s(const char *)",
    getpwuid = "shdict_lua_passwd *%s(uint32_t)",
    gnu_get_libc_version = "const char *%s(void)",
    initgroups = "int %s(const char *, uint32_t)",
    open = "int %s(const char *, int, ...)",
    poll = "int %s(shdict_lua_pollfd *, unsigned long, int)",
    readlink = "long %s(const char *, char *, size_t)",
    recv = "long %s(int, void *, size_t, int)",
    send = "long %s(int, const void *, size_t, int)",
    setgid = "int %s(uint32_t)",
    setuid = "int %s(uint32_t)",
    shutdown = "int %s(int, int)",
    sigfillset = "int %s(void *)",
    sigprocmask = "int %s(int, const void *, void *)",
    socketpair = "int %s(int, int, int, int *)",
    strerror = "const char *%s(int)",
    waitpid = "int %s(int, int *, int)",
}

-- Each function is looked up on its first use, which raises if libc lacks it.
local libc = setmetatable({}, { __index = function(known, name)
    local alias = "shdict_lua_" .. name
    ffi.cdef(signatures[name]:format(alias) .. (' asm("%s");'):format(name))
    known[name] = ffi.C[alias]
    return known[name]
end })

local system = { libc = libc, CLOEXEC = 0x80000 }

local O_NONBLOCK, PATH_MAX = 0x800, 4096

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

-- Returns the paths of a process's open files.
function system.open_files(pid)
    local paths, buffer = {}, ffi.new("char[?]", PATH_MAX)
    for fd = 0, (system.descriptor_limit(pid) or 0) - 1 do
        local len = libc.readlink("/proc/" .. pid .. "/fd/" .. fd, buffer, PATH_MAX)
        if len > 0 then paths[#paths + 1] = ffi.string(buffer, len) end
    end
    return paths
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
