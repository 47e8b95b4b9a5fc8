project('ngme', 'c', 'cython', version: '0.1.0', meson_version: '>=1.3',
        default_options: ['buildtype=release', 'c_std=gnu11'])

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_argument_syntax() != 'gcc'
  error('ngme needs GCC or Clang, whose vector types its kernels use')
endif

cython_args = ['-I', meson.project_source_root() / 'src', '-X', 'language_level=3,boundscheck=False,'
               + 'wraparound=False,initializedcheck=False,cdivision=True,cpow=True,infer_types=False']

# The kernels are specialised for small states by inlining with constant sizes and unrolling.
c_args = ['-DCYTHON_INLINE=inline __attribute__((always_inline))'] + cc.get_supported_arguments(
  '-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast', '-fno-strict-aliasing',
  '-fno-tree-loop-distribute-patterns', '-fno-tree-vectorize', '-fno-unswitch-loops',
  '--param=max-completely-peeled-insns=1000', '-Wno-psabi',
  '-Wno-maybe-uninitialized')

# The kernels are compiled once for each instruction set, with these flags. The one to use is chosen at import.
builds = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and not get_option('portable')
  builds += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx2', '-mfma', '-mavx512f', '-mavx512dq']}
endif
only_build = get_option('only_build')
if only_build != ''
  builds = {only_build: builds[only_build]}
endif

c_args += get_option('portable') ? ['-DNGME_PORTABLE'] : []
libm = cc.find_library('m', required: false)

foreach name : ['_cpu', '_delimited', '_gram', '_mesh', '_subjects', '_sparse']
  py.extension_module(name, 'src/ngme_core' / name + '.pyx', c_args: c_args, cython_args: cython_args,
                      dependencies: libm, install: true, subdir: 'ngme_core')
endforeach

# The modules of src/ngme_core/lanes, by folder.
kernels = {
  'vectors': ['arena', 'buffers', 'normal'],
  'families': ['gig', 'inverse_gaussian', 'mixing', 'part', 'priors', 'quadrature', 'transport'],
  'processes': ['definitions', 'galerkin', 'transitions'],
  'inputs': ['baseline', 'cohort', 'event', 'layout', 'setup'],
  'block': ['loading', 'memory', 'parameters'],
  'conditional': ['effects', 'factor', 'likelihood', 'mixed_effects', 'path', 'strands'],
  'scores': ['control_variates', 'disturbances', 'effects', 'event', 'perturbation', 'score', 'summed_noise',
             'widths'],
  'samplers': ['collapsed', 'gibbs', 'hot', 'joint', 'latent', 'leap', 'pairs', 'step', 'swap', 'tempering'],
  'fitting': ['chains', 'offsets', 'probes', 'sweep'],
  'integrals': ['integrate', 'lattice', 'modes'],
  'prediction': ['answers', 'cloud', 'filter', 'importance', 'lane_error', 'lookahead', 'mixture', 'propagation',
                 'questions', 'resampling', 'risk', 'row_noise', 'smoother', 'survival', 'update'],
}

# Cython makes each module's C once, and each build compiles it. src/ngme_core/lanes/builds.py imports the results.
cython = find_program(meson.get_compiler('cython').cmd_array()[-1])
foreach folder, modules : kernels
  foreach module : modules
    name = folder + '_' + module
    source = custom_target(
      input: 'src/ngme_core/lanes' / folder / module + '.pyx', output: name + '.c', depfile: name + '.c.dep',
      command: [cython, '--depfile', '--fast-fail', cython_args, '-X', 'binding=False,auto_pickle=False',
                '@INPUT@', '-o', '@OUTPUT@'],
    )
    foreach build, flags : builds
      py.extension_module(build + '_' + name, source, c_args: c_args + flags, dependencies: libm,
                          include_directories: 'src/ngme_core/lanes/vectors',
                          install: true, subdir: 'ngme_core/lanes/compiled')
    endforeach
  endforeach
endforeach

install_subdir('src/ngme', install_dir: py.get_install_dir())
install_subdir('src/ngme_core', install_dir: py.get_install_dir())
