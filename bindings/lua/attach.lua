-- attach returns the dict of an existing zone, the same one for the same
-- arguments. It raises on failure, since its result is usually just assigned.

local parts = ...

local dict, nginx, options, system, zones = parts.dict, parts.nginx, parts.options, parts.system, parts.zones

local attached = {}

return function(name, given)
    if not options.c_string(name) then options.fail("attach needs the name of a zone") end
    local o = options.parse("attach", given, { "dir", "owner", "timeout" })
    local spec = { name = name, dir = o.dir, owner = o.owner, timeout = o.timeout }
    if nginx then
        -- A process that stays root, as the privileged agent does, trusts the workers' zones.
        spec.user = nginx.worker_user() or nil
        spec.owner = spec.owner or spec.user and spec.user.uid
        if nginx.will_fork() then
            -- Workers have an environment and a working directory of their own.
            spec.dir = system.absolute(spec.dir or options.c_string(os.getenv("SHDICT_DIR")) or "/dev/shm")
        end
    end
    local err = zones.attach(spec)
    if err then options.fail("%s", err) end
    local zone = zones.of(spec)
    attached[zone] = attached[zone] or setmetatable({ zone }, dict)
    return attached[zone]
end
